"""Draw a figure as SVG text that is small, repeatable, and readable in any alphabet.

By default Matplotlib draws letters as outlines from its own font, which lacks many alphabets, and
it gives elements random ids. Both can be changed in its settings, but the whole process shares
those. So a renderer of our own keeps text as text, and the ids are renumbered afterwards.
"""

import io
import re
import threading
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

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
