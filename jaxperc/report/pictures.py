"""The parts of which a page is made: headline figures, and sections of pictures.

A picture is a figure with a title and a caption, which says in one sentence how to read it. The
figure is held as SVG inside a ``data:`` address, so that the page is one file and opens offline.

By default Matplotlib draws letters as outlines from its own font, which lacks many alphabets, and
it gives elements random ids. Both can be changed in its settings, but the whole process shares
those. So a renderer of our own keeps text as text, and the ids are renumbered afterwards.
"""

import base64
import io
import re
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from jaxperc.files.formats.output import whole_file
from jaxperc.files.formats.places import FilePath
from jaxperc.messages import short_money
from jaxperc.version import __version__

_POINTS_AN_INCH = 72
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Format", "Type"))
# An id ends in ten random hexadecimal digits. A scatter plot's dots have a prefix such as C0_0_.
_RANDOM_ID = re.compile(r'(?<=["#])(?:[a-z]+|C[0-9a-f]+_[0-9a-f]+_)[0-9a-f]{10}(?=[")])')
_DRAWING = threading.Lock()  # figures share Matplotlib's parser of mathematics


class _Renderer(RendererSVG):
    """Text stays text, so that the reader's own fonts draw any alphabet."""

    draw_text = vars(RendererSVG)["_draw_text_as_text"]

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | str
    ) -> tuple[float, float, float]:
        """Measure a text, taking any letter that the font lacks to be as wide as an M."""
        font = get_font(findfont(prop))
        known = "".join(letter if font.get_char_index(ord(letter)) else "M" for letter in s)
        return super().get_text_width_height_descent(known, prop, ismath)


class _Canvas(FigureCanvasBase):
    """Makes the layout measure text with the same renderer that will draw it."""

    def get_renderer(self) -> RendererBase:
        return _Renderer(*self.figure.bbox.size, io.StringIO(), metadata=_NO_METADATA)


def _renumbered(svg: str) -> str:
    """Replace the random ids by i0, i1 and so on, in the order in which they first appear."""
    random_ids = dict.fromkeys(_RANDOM_ID.findall(svg))
    new_ids = {old: f"i{number}" for number, old in enumerate(random_ids)}
    return _RANDOM_ID.sub(lambda match: new_ids[match[0]], svg)


def as_svg(draw: Callable[..., Axes], inches: tuple[float, float]) -> str:
    """What ``draw(ax=...)`` draws. The same figure always gives the same text."""
    figure = Figure(inches, _POINTS_AN_INCH, layout="constrained")
    _Canvas(figure)  # a canvas attaches itself to its figure
    text = io.StringIO()
    with _DRAWING:
        draw(ax=figure.subplots())
        for label in figure.findobj(Text):
            label.set_usetex(False)
        renderer = _Renderer(*figure.bbox.size, text, metadata=_NO_METADATA)
        figure.draw(renderer)
        renderer.finalize()
    return _renumbered(text.getvalue())


PAGES = (".html", ".htm")  # the suffixes that a page's path may have


def write_html(template: str, output: FilePath, **contents: object) -> None:
    """Fill the ``template`` with the ``contents``, and write the page to ``output``.

    Every text is escaped, since keys and levels come from the user's files. A name that the
    template uses and ``contents`` lacks is an error.
    """
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxperc.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template(template).render(version=__version__, **contents)
    with whole_file(output) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


# Sizes in inches.
_WIDTH = 4.6
_MARGIN = 1.2  # above and below the bars of a chart, together
_BAR = 0.3  # room for a label of two lines


class Headline(NamedTuple):
    """A figure that is shown large, at the top of a page."""

    name: str
    value: str
    remark: str


class Picture(NamedTuple):
    """A figure of the page."""

    title: str
    caption: str
    source: str
    """The figure itself, as the address of an image."""


class Section(NamedTuple):
    """Some pictures under one heading."""

    title: str
    pictures: list[Picture]


def picture(title: str, caption: str, draw: Callable[..., Axes], height: float = 3.2) -> Picture:
    """Draw a figure by calling ``draw(ax=...)``. Its ``height`` is in inches."""
    svg = base64.b64encode(as_svg(draw, (_WIDTH, height)).encode()).decode()
    return Picture(title, caption, f"data:image/svg+xml;base64,{svg}")


def bars_height(bars: int) -> float:
    """The height in inches of a chart with so many horizontal bars."""
    return _MARGIN + _BAR * bars


def amount(value: float | None, currency: str | None = None) -> str:
    """An amount to three digits, or in words if it is missing or infinite."""
    if value is None or np.isnan(value):
        return "not available"
    return "infinite" if np.isinf(value) else f"{currency or ''} {short_money(value)}".strip()
