"""The parts of a page: pictures, each with the sentence that says how to read it, in sections."""

import base64
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxperc.messages import money
from jaxperc.report.svg import as_svg

_WIDTH, _MARGIN, _BAR = 4.6, 1.2, 0.22  # inches


class Picture(NamedTuple):
    title: str
    reading: str
    source: str
    """The figure itself, as the address of an image."""


class Section(NamedTuple):
    title: str
    pictures: list[Picture]


def picture(title: str, reading: str, draw: Callable[..., Axes], height: float = 3.2) -> Picture:
    """Draw a figure by ``draw(ax=...)``. ``reading`` is the sentence that says how to read it."""
    svg = base64.b64encode(as_svg(draw, (_WIDTH, height)).encode()).decode()
    return Picture(title, reading, f"data:image/svg+xml;base64,{svg}")


def bars_height(bars: int) -> float:
    return _MARGIN + _BAR * bars


def amount(value: float | None) -> str:
    """An amount of money as text, in words if it is missing or infinite."""
    if value is None or np.isnan(value):
        return "not available"
    return "infinite" if np.isinf(value) else money(value)
