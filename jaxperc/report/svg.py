"""A figure as SVG, with no change to Matplotlib's settings, which the whole process shares."""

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
_RANDOM_ID = re.compile(r'(?<=["#])[a-z]+[0-9a-f]{10}(?=[")])')
_DRAWING = threading.Lock()  # figures share Matplotlib's parser of mathematics


class _Renderer(RendererSVG):
    """Text stays text, so that the reader's own fonts draw any alphabet."""

    draw_text = vars(RendererSVG)["_draw_text_as_text"]

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | str
    ) -> tuple[float, float, float]:
        font = get_font(findfont(prop))
        known = "".join(letter if font.get_char_index(ord(letter)) else "M" for letter in s)
        return super().get_text_width_height_descent(known, prop, ismath)


class _Canvas(FigureCanvasBase):
    def get_renderer(self) -> RendererBase:
        """The one that the layout measures with."""
        return _Renderer(*self.figure.bbox.size, io.StringIO(), metadata=_NO_METADATA)


def as_svg(draw: Callable[..., Axes], inches: tuple[float, float]) -> str:
    """What ``draw(ax=...)`` draws. The same figure always gives the same text."""
    figure, text = Figure(inches, _POINTS_AN_INCH, layout="constrained"), io.StringIO()
    _Canvas(figure)
    with _DRAWING:
        draw(ax=figure.subplots())
        for label in figure.findobj(Text):
            label.set_usetex(False)
        vector = _Renderer(*figure.bbox.size, text, metadata=_NO_METADATA)
        figure.draw(vector)
        vector.finalize()
    names: dict[str, str] = {}
    return _RANDOM_ID.sub(lambda old: names.setdefault(old[0], f"i{len(names)}"), text.getvalue())
