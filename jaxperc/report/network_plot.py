"""A picture of a firm's own network, with the links that are most worth hardening.

The network is laid out along its spanning tree. A device's depth sets its place from left to right.
Each leaf has a row of its own, and a parent sits at the mean height of its children. A large
network is cut down to the branches that carry the most expected loss.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter

from jaxperc.book.hardening import harden
from jaxperc.model.network import Network
from jaxperc.model.risk import Risk
from jaxperc.numerics.types import Column, Host
from jaxperc.pricing.devices import device_risks, own_network
from jaxperc.report.risk_plots import ground_up
from jaxperc.report.style import GREY, ORANGE, axes, finish, label, percent_tick

HARDENED = 5  # the most links that are marked
_MOST_DRAWN = 150  # devices
_MOST_NAMED = 20  # with more devices than this, only the important ones are named
_BOW_POINTS = 17  # along a link

Link = tuple[int, int]
"""The indices of a link's two devices: the one farther from the root, and then the nearer."""


def _links_to_harden(risk: Risk, network: Network) -> list[Link]:
    """The first few links that `harden` ranks, of those that save some premium before terms."""
    if not network.topology.uses["p"].any():
        return []
    index_of = {name: index for index, name in enumerate(network.device)}
    table = harden(ground_up(risk)).table.filter(pl.col("premium_saved") > 0)
    names = table.select("device", "parent").rows()[:HARDENED]
    return [(index_of[far], index_of[near]) for far, near in names]


def _devices_to_show(network: Network, loss_share: Column, marked: list[Link]) -> set[int]:
    """The devices on the ``marked`` links, and then those of the costliest branches."""
    tree = network.topology
    weight = loss_share.copy()
    weight[[device for link in marked for device in link]] += 1  # the shares add up to only 1
    # A device outweighs all below it, so the heaviest form whole paths from the roots.
    for device in tree.order[tree.parent[tree.order] >= 0]:
        weight[tree.parent[device]] += weight[device] + 1e-12
    return set(np.argsort(-weight, kind="stable")[:_MOST_DRAWN].tolist())


def _heights(network: Network, shown: set[int]) -> dict[int, float]:
    """Each shown device's height: the next free row for a leaf, or else its children's mean."""
    tree = network.topology
    heights: dict[int, float] = {}
    of_children: dict[int, list[float]] = {}
    leaves = 0
    for device in tree.order.tolist():  # children come before their parent
        if device not in shown:
            continue
        if device in of_children:
            heights[device] = float(np.mean(of_children[device]))
        else:
            heights[device] = leaves
            leaves += 1
        of_children.setdefault(int(tree.parent[device]), []).append(heights[device])
    return heights


def _paths(network: Network, heights: dict[int, float], links: Iterable[Link]) -> list[Host]:
    """The points along each shown link. A link between devices of equal depth bows out."""
    depth = network.topology.depth
    along = np.linspace(0, 1, _BOW_POINTS)
    paths = []
    for far, near in links:
        if far not in heights or near not in heights:
            continue
        x = depth[far] + (depth[near] - depth[far]) * along
        y = heights[far] + (heights[near] - heights[far]) * along
        if depth[far] == depth[near]:
            x = x + along * (1 - along)
        paths.append(np.column_stack([x, y]))
    return paths


def plot_network(risk: Risk, ax: Axes | None = None) -> Axes:
    """Draw a firm's network, coloured by each device's probability of being hit in an attack.

    Up to five links are marked: those that `jaxperc.harden` ranks first, before any terms. A
    network of over 150 devices shows its roots, those links, and then its costliest branches.

    Args:
        risk: One policy with a ``network``.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import Network, Risk
    >>> network = Network(device=["router", "server", "laptop"], parent=[None, "router", "router"])
    >>> risk = Risk(rate=0.5, p=0.2, q=0.3, cost_mean=100, cost_sd=50, network=network)
    >>> sorted(name.get_text() for name in plot_network(risk, Figure().subplots()).texts)
    ['laptop', 'router', 'server']
    """
    ax = axes(ax)
    network = own_network(risk)
    tree = network.topology
    risks = device_risks(risk)
    hit_probability = np.asarray(risks.hit_chance)
    marked = _links_to_harden(risk, network)
    shown = _devices_to_show(network, np.array(risks.loss_share, float), marked)
    heights = _heights(network, shown)

    every_link = zip(tree.far.tolist(), tree.near.tolist(), strict=True)
    plain_paths = _paths(network, heights, every_link)
    marked_paths = _paths(network, heights, marked)
    ax.add_collection(LineCollection(plain_paths, colors=GREY, linewidths=0.7))
    ax.add_collection(
        LineCollection(marked_paths, colors=ORANGE, linewidths=3, label="Harden first")
    )

    devices = list(heights)
    depths = tree.depth[devices]
    size = min(70, 2500 / len(devices))
    dots = ax.scatter(
        depths, list(heights.values()), size, hit_probability[devices], cmap="viridis_r", zorder=3
    )
    important = shown & {int(tree.roots[0]), *(far for far, _ in marked)}
    for device in devices if len(devices) <= _MOST_NAMED else important:
        box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.6}
        name = label(network.device[device])
        point = tree.depth[device], heights[device]
        ax.annotate(name, point, (5, 4), textcoords="offset points", fontsize=8, bbox=box)

    ax.figure.colorbar(
        dots, ax=ax, label="Chance of being hit, an attack", format=FuncFormatter(percent_tick)
    )
    ax.set(yticks=[], xlim=(-0.2, depths.max() * 1.2 + 0.5))
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.98))
    count = len(hit_probability)
    axis = "Devices" if len(devices) == count else f"{len(devices)} of {count:,} devices"
    return finish(ax, "Links from the root", axis)
