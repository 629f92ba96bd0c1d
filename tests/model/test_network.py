"""A firm's own tree: its figures, how it is read, and hardening it.

The figures of small trees are held against an enumeration of every cluster, and those of a regular
tree against the paper's random tree. Hardening is held against a search over a grid of budgets.
"""

import itertools

import networkx as nx
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import clusters, example
from scipy import stats

import jaxperc
from jaxperc import InputError, Network, Risk, device_risks, harden, premium, read_network

PARENT = [None, 0, 0, 1, 1, 2, 5]


def network(parent=PARENT, **values):
    return Network(range(len(parent)), parent, **values)


def random_values(seed):
    """Values for seven devices. A probability may be exactly 0 or 1."""
    random = np.random.default_rng(seed)
    values = {name: random.choice([0, 1, *random.random(4)], 7) for name in ("p", "q")}
    return values | {
        name: random.integers(1, 9, 7) * 1.0 for name in ("cost_mean", "cost_sd", "source_weight")
    }


@pytest.mark.parametrize("seed", range(6))
def test_equal_to_exhaustive_enumeration(seed):
    random = np.random.default_rng(seed)
    values = random_values(seed)
    parent = (
        PARENT if seed < 4 else [None, *(int(random.integers(device)) for device in range(1, 7))]
    )
    weight = values["source_weight"] / values["source_weight"].sum()
    hit = np.zeros(7)
    moments = np.zeros((7, 2))
    for source in range(7):
        for reached, probability in clusters(parent, values["p"], values["q"], source).items():
            mean = values["cost_mean"][list(reached)].sum()
            moments[source] += probability * np.array(
                [mean, mean**2 + (values["cost_sd"][list(reached)] ** 2).sum()]
            )
            hit[list(reached)] += weight[source] * probability
    risk = Risk(rate=1, network=network(parent, **values))
    by_device = device_risks(risk)
    assert_allclose(jaxperc.loss_moments(risk), weight @ moments, 1e-12)
    assert_allclose(by_device.hit_chance, hit, 1e-12)
    assert_allclose(
        by_device.loss_share, hit * values["cost_mean"] / (weight @ moments[:, 0]), 1e-12
    )
    assert_allclose(
        [by_device.source_mean, by_device.source_variance],
        [moments[:, 0], moments[:, 1] - moments[:, 0] ** 2],
        1e-12,
    )


def test_a_regular_tree_is_the_papers():
    tree = read_network(nx.balanced_tree(3, 3), root=0)
    risk = Risk(rate=0.5, p=1 / 3, q=0.3, network=tree, cost_mean=1e3, cost_sd=9e2)
    fields = jaxperc.random_tree(tree)
    assert fields["offspring"] == {3: 1.0} and fields["radius"] == 3
    twin = risk.replace(network=None, **fields)
    assert_allclose(jaxperc.size_moments(risk), jaxperc.size_moments(twin), 1e-12)
    assert_allclose(
        premium(risk),
        premium(
            example(
                p=1 / 3, offspring_mean=3, offspring_var=0, radius=3, source_depth=None, cost_sd=9e2
            )
        ),
        1e-12,
    )
    assert_allclose(
        premium(risk.replace(deductible=800)), premium(twin.replace(deductible=800)), 1e-8
    )


def test_the_distribution_with_unequal_costs():
    """Gamma costs with one scale add up to a gamma, whichever devices are hit."""
    values = random_values(1)
    values["cost_sd"] = np.sqrt(2 * values["cost_mean"])
    weight = values["source_weight"] / values["source_weight"].sum()
    outcomes = [
        (weight[s] * w, values["cost_mean"][list(hit)].sum())
        for s in range(7)
        for hit, w in clusters(PARENT, values["p"], values["q"], s).items()
    ]
    risk = Risk(rate=1, network=network(**values), cost_family="gamma")
    assert_allclose(
        jaxperc.distribution(risk, "attack").exceedance(12),
        sum(w * stats.gamma.sf(12, cost / 2, scale=2) for w, cost in outcomes),
        1e-7,
    )
    fixed = risk.replace(network=risk.network.replace(cost_sd=0))
    assert_allclose(
        jaxperc.distribution(fixed, "attack").exceedance(12),
        sum(w for w, cost in outcomes if cost > 12),
        1e-7,
    )


def test_every_link_has_a_gradient_even_if_it_inherits_its_probability():
    risk = Risk(rate=1, p=0.3, q=0.4, network=network(), cost_mean=100, cost_sd=50)
    gradient = jaxperc.premium_gradient(risk)
    assert_allclose(gradient.network.p.sum(), gradient.p, 1e-12)
    low, high = (
        premium(risk.replace(network=network(q=0.4 + step * (np.arange(7) == 5))))
        for step in (-1e-6, 1e-6)
    )
    assert_allclose(gradient.network.q[5], (high - low) / 2e-6, 1e-7)


def test_harden_equals_a_grid_search():
    """The grid spends a on p, b on q, and the rest of the budget on the rate."""
    risk = example(p=0.4, q=0.6)
    result = harden(risk, 1000, halving_cost={"p": 2000, "q": 500, "rate": 900})
    a, b = np.array(
        [pair for pair in itertools.product(range(0, 1001, 4), repeat=2) if sum(pair) <= 1000]
    ).T
    grid = premium(
        risk.replace(
            p=0.4 * 0.5 ** (a / 2000),
            q=0.6 * 0.5 ** (b / 500),
            rate=0.5 * 0.5 ** ((1000 - a - b) / 900),
        )
    )
    spend = dict(result.table.select("lever", "spend").iter_rows())
    assert (
        grid.min() * (1 - 1e-4)
        < result.premium_after
        <= grid.min() * (1 + 1e-9)
        < result.premium_even
    )
    assert_allclose(
        [spend["p"], spend["q"], sum(spend.values())],
        [a[grid.argmin()], b[grid.argmin()], 1000],
        atol=6,
    )


def test_harden_a_network():
    tree = network(
        [None, 0, 0], q=0, p=[None, 0.8, 0.5], cost_mean=[1, 50, 60], source_weight=[1, 0, 0]
    )
    risk = Risk(rate=1, network=tree, cost_sd=1)
    result = harden(risk, 10, halving_cost=5, principle="fair")
    assert result.table["device"].to_list() == ["1", "2"]
    assert_allclose(result.table["premium_saved"], [40, 30])
    spend = np.linspace(0, 10, 10001)
    assert_allclose(
        result.premium_after,
        np.min(1 + 40 * 0.5 ** (spend / 5) + 30 * 0.5 ** (2 - spend / 5)),
        1e-6,
    )
    assert_allclose(result.premium_even, 1 + 70 * 0.5**0.5)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,\nb,c\nc,b", "cycle.*b, c"),
        ("a,\nb,\nc,b", "More than one root: a, b"),
        ("a,\nb,x", "row 3, column 'parent': 'x'"),
        ("a,\nb,a\nc,a\nc,b", "row 5.*cycle"),
        ("a,a", "cycle"),
    ],
)
def test_what_is_not_a_tree_is_refused_by_name(tmp_path, rows, message):
    path = tmp_path / "net.csv"
    path.write_text("device,parent\n" + rows + "\n")
    with pytest.raises(InputError, match=message):
        read_network(path)


def test_graphs(tmp_path, caplog):
    """Parallel links merge, the centre becomes the root, and a lone device is a part of its own."""
    graph = nx.MultiGraph([("a", "b", {"p": 0.5}), ("a", "b", {"p": 0.5}), ("b", "c", {})])
    nx.write_graphml(graph, tmp_path / "net.graphml")
    with caplog.at_level("INFO", "jaxperc"):
        tree = read_network(tmp_path / "net.graphml")
    assert tree.parent == ("b", None, "b") and tree.p[0] == 0.75 and "centre, b" in caplog.text
    text = (tmp_path / "net.graphml").read_text()
    (tmp_path / "net.graphml").write_text(text, "utf-16")
    assert read_network(tmp_path / "net.graphml").parent == tree.parent
    graph.add_node("lost")
    assert read_network(graph).parent == (*tree.parent, None)


def test_a_new_root_keeps_each_direction_of_a_link():
    table = pl.DataFrame(
        {
            "device": [*"abc"],
            "parent": [None, "a", "b"],
            "p": [None, 0.1, 0.2],
            "q": [None, 0.7, 0.9],
        }
    )
    prices = [
        premium(Risk(rate=1, network=read_network(table, root), cost_mean=1, cost_sd=1))
        for root in (None, "c")
    ]
    assert_allclose(*prices, 1e-13)


def test_the_topology_zoo(shared):
    for name in ("Carnet", "Reuna", "Sago", "Azrena", "Abilene", "Bellcanada", "Geant2012"):
        graph = read_network(shared / "topologies" / f"{name}.graphml")
        assert_allclose(
            premium(Risk(rate=1, p=1, q=1, network=graph, cost_mean=1, cost_sd=0), "fair"),
            len(graph.device),
        )
    gml, graphml = (read_network(shared / "topologies" / f"Carnet.{x}") for x in ("gml", "graphml"))
    assert gml.topology == graphml.topology
