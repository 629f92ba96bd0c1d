"""The parts of which a page is made: headline figures, and sections of pictures.

A picture is a figure with a title and a caption, which says in one sentence how to read it. The
figure is held as SVG inside a ``data:`` address, so that the page is one file and opens offline.
"""

import base64
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxperc.messages import short_money
from jaxperc.report.svg import as_svg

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
