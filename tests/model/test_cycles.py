"""Networks with cycles: their figures, their order of elimination, and how they are read.

On small graphs the reference is an enumeration of every state of every direction of every link. A
long ring, which is beyond enumeration, has a closed form.
"""

import itertools

import jax
import networkx as nx
import numpy as np
import polars as pl
import pytest
from oracles import graph_clusters
from scipy import stats

import jaxperc
from jaxperc import InputError, Network, Risk, read_network
from jaxperc.model.elimination import elimination_order
from jaxperc.model.plan import full_plan
from jaxperc.model.risk import with_filled_network
from jaxperc.model.size_probabilities import size_series

GRAPHS = {
    "ring": nx.cycle_graph(5),
    "complete": nx.complete_graph(4),
    "two rings": nx.Graph([(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (4, 5), (5, 3)]),
    "rooted in a hanging tree": nx.Graph(
        [(0, 1), (1, 2), (2, 3), (3, 4), (4, 2), (4, 5), (5, 6), (1, 7)]
    ),
    "parts": nx.Graph([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (3, 6), (7, 8), (8, 9)]),
    "bridged rings": nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 6), (6, 4)]),
    "width 4": nx.complete_graph(5),
    **{f"random {seed}": nx.gnm_random_graph(6, 9, seed) for seed in range(3)},
}


def valued(graph, seed=0):
    """A copy of a graph, with random costs, source weights and probabilities."""
    rng = np.random.default_rng(seed)
    graph = graph.copy()
    for _, data in graph.nodes(data=True):
        data.update(
            cost_mean=rng.uniform(1, 9), cost_sd=rng.uniform(1, 3), source_weight=rng.random()
        )
    for *_, data in graph.edges(data=True):
        data.update(p=rng.uniform(0.4, 0.9), q=rng.uniform(0.05, 0.35))
    return graph


def column(graph, name):
    return np.array([graph.nodes[device][name] for device in range(len(graph))])


def enumerated(graph, network):
    """Each source's distribution over the sets of devices, its weight, and each set's members."""
    roots = [int(x) for x, up in zip(network.device, network.parent, strict=True) if up is None]
    weights = column(graph, "source_weight")
    sets = np.arange(2 ** len(graph))[:, None]  # as bit masks
    inside = (sets >> np.arange(len(graph))[None]) & 1
    return graph_clusters(graph, roots), weights / weights.sum(), inside


@pytest.mark.parametrize("name", GRAPHS)
def test_every_figure_of_an_attack_agrees_with_enumeration(name):
    graph = valued(GRAPHS[name])
    network = read_network(graph, 0)
    by_source, weights, inside = enumerated(graph, network)
    order = list(map(int, network.device))
    mean = inside @ column(graph, "cost_mean")
    second = mean**2 + inside @ column(graph, "cost_sd") ** 2
    risk = Risk(rate=1, network=network)
    by_set = weights @ by_source
    assert jaxperc.loss_moments(risk) == pytest.approx((by_set @ mean, by_set @ second), 1e-12)
    by_device = jaxperc.device_risks(risk)
    assert np.asarray(by_device.hit_chance) == pytest.approx((by_set @ inside)[order], 1e-12)
    assert np.asarray(by_device.source_mean) == pytest.approx((by_source @ mean)[order], 1e-12)
    series = size_series(with_filled_network(risk), None, full_plan(risk), 32)
    assert np.asarray(series) == pytest.approx(np.bincount(inside.sum(1), by_set, 32), 1e-12, 0)


def test_terms_and_the_tail_agree_with_enumeration():
    """Gamma costs of one scale add their shapes."""
    graph = valued(GRAPHS["two rings"])
    for _, data in graph.nodes(data=True):
        data["cost_sd"] = np.sqrt(data["cost_mean"])
    network = read_network(graph, 0)
    by_source, weights, inside = enumerated(graph, network)
    by_set = (weights @ by_source)[1:]  # set 0 is empty
    shape = (inside @ column(graph, "cost_mean"))[1:]

    def stop_loss(x):
        return by_set @ (shape * stats.gamma.sf(x, shape + 1) - x * stats.gamma.sf(x, shape))

    fields = {"rate": 0.01, "network": network, "cost_family": "gamma"}
    loss_mean = jaxperc.price({"deductible": [5], "limit": [20]}, set=fields).total.loss_mean
    assert loss_mean == pytest.approx(0.01 * (stop_loss(5) - stop_loss(25)), 1e-5)
    quantile = float(jaxperc.distribution(Risk(**fields), "attack").quantile(0.99))
    assert by_set @ stats.gamma.sf(quantile, shape) == pytest.approx(0.01, 1e-6)


def test_a_long_ring_has_its_closed_form():
    """From the root of an odd ring, each way is p out to the far link, p across it, and q back."""
    half, p, q = 150, 0.99, 0.95
    ways = np.cumprod([p] * (half + 1) + [q] * (half - 1))
    wanted = 1 + (1 - (1 - ways) * (1 - ways[::-1])).sum()
    network = read_network(nx.cycle_graph(2 * half + 1), 0)
    network = network.replace(source_weight=np.eye(2 * half + 1)[0])
    risk = Risk(rate=1, p=p, q=q, cost_mean=1, cost_sd=1, network=network)
    assert jaxperc.size_moments(risk).mean == pytest.approx(wanted, 1e-12)


def test_each_links_gradient_and_saving_are_those_of_the_premium():
    """A gradient is held against a central difference, and a saving against closing the link."""
    network = read_network(valued(GRAPHS["rooted in a hanging tree"]), 0)
    price = jax.jit(lambda net: jaxperc.premium(Risk(rate=1, network=net)))
    risk = Risk(rate=1, network=network)
    steps = np.eye(len(network.links))
    gradient = jaxperc.premium_gradient(risk).network
    table = jaxperc.harden(risk, 2000).table
    for name, step in itertools.product("pq", steps):
        low, high = (
            price(network.replace(**{name: getattr(network, name) + x * step}))
            for x in (-1e-5, 1e-5)
        )
        assert getattr(gradient, name) @ step == pytest.approx(
            float(high - low) / 2e-5, 1e-7, 1e-10
        )
    assert table.height == 8 and (table["spend_p"] + table["spend_q"]).sum() == pytest.approx(2000)
    for row in table.rows(named=True):
        still_open = 1 - steps[network.links.index((row["parent"], row["device"]))]
        closed = price(network.replace(p=network.p * still_open, q=network.q * still_open))
        assert row["premium_saved"] == pytest.approx(float(price(network) - closed), 1e-9)


@pytest.mark.parametrize("graph", [nx.cycle_graph(12), nx.ladder_graph(6), GRAPHS["parts"]])
def test_order_and_names_change_nothing_even_with_no_root(graph):
    graph = graph.copy()
    graph.nodes[1]["cost_mean"] = 50.0
    graph.edges[1, 2]["p"] = 0.9
    rng = np.random.default_rng(0)
    premiums = []
    for _ in range(4):
        names = dict(zip(graph, rng.permutation(len(graph)).tolist(), strict=True))
        renamed = nx.Graph()
        renamed.add_nodes_from(sorted((names[x], data) for x, data in graph.nodes(data=True)))
        renamed.add_edges_from(
            sorted((names[b], names[a], x) for a, b, x in graph.edges(data=True))
        )
        risk = Risk(rate=1, p=0.6, q=0.2, cost_mean=3, cost_sd=2, network=read_network(renamed))
        premiums.append(float(jaxperc.premium(risk)))
    assert premiums == pytest.approx([premiums[0]] * 4, 1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_a_graph_of_treewidth_3_is_ordered_at_that_width(seed):
    """The graph is a random 3-tree less some links, beside a cube and a graph of buddies."""
    rng = np.random.default_rng(seed)
    graph = nx.complete_graph(3)
    triangles = [(0, 1, 2)]
    for new in range(3, 150):
        around = triangles[rng.integers(max(len(triangles) - 3 - seed**2, 0), len(triangles))]
        graph.add_edges_from((new, x) for x in around)
        triangles += [(*pair, new) for pair in itertools.combinations(around, 2)]
    graph.remove_edges_from(
        [x for x in graph.edges if min(graph.degree[y] for y in x) > 3 and rng.random() < 0.7]
    )
    graph = nx.disjoint_union_all([graph, nx.cubical_graph(), nx.complete_bipartite_graph(3, 3)])
    for device in elimination_order(graph.edges):
        around = list(graph[device])
        assert len(around) <= 3
        graph.add_edges_from(itertools.combinations(around, 2))
        graph.remove_node(device)
    assert not graph.edges


def test_a_dense_part_is_named_and_a_random_tree_refused():
    graph = nx.relabel_nodes(
        nx.lollipop_graph(9, 30), lambda n: f"{'core' if n < 9 else 'desk'}{n}"
    )
    with pytest.raises(InputError, match=r"too densely linked .* around (core\d, )+core\d\. Merge"):
        read_network(graph)
    with pytest.raises(InputError, match="No random tree resembles"):
        jaxperc.random_tree(read_network(GRAPHS["ring"]))
    with pytest.raises(InputError, match="there twice"):
        Network("abc", [None, "a", "b"], links=[("c", "b")])


def test_gml_a_table_of_links_and_graphml_are_one_network(tmp_path):
    graph = valued(GRAPHS["parts"])
    graph.add_node(10, cost_mean=7.0, cost_sd=1.0, source_weight=0.5)
    nx.write_gml(graph, tmp_path / "net.gml")
    nx.write_graphml(graph, tmp_path / "net.graphml")
    rows = [{"From": a, "To": b, **data} for a, b, data in graph.edges(data=True)]
    rows += [{"From": device, **data} for device, data in graph.nodes(data=True)]
    pl.DataFrame(rows).write_csv(tmp_path / "net.csv")
    sources = [graph, *sorted(tmp_path.iterdir())]
    premiums = [float(jaxperc.premium(Risk(rate=1, network=read_network(x)))) for x in sources]
    assert premiums == pytest.approx([premiums[0]] * 4, 1e-12)


def test_gml_may_repeat_links_and_labels_without_saying_so(tmp_path):
    nodes = "".join(f'node [ id {number} label "Zürich" ]\n' for number in range(2))
    link = "edge [ source 0 target 1 p 0.5 ]\n"
    (tmp_path / "net.txt").write_text(
        f'Creator "a graph [tool]"\ngraph [\n{nodes}{link * 2}]', "utf-8"
    )
    assert read_network(tmp_path / "net.txt", 0).p[1] == 0.75


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,p\na,b,2", "row 2, column 'p': 2 is out of range"),
        ("source,target,cost_mean\na,b,5", "row 2, column 'cost_mean': this belongs to a device"),
        ("source,target,p\na,b,0.1\nb,a,0.2", "two directions of the link .* disagree on p"),
        ("source,target\n,b", "row 2, column 'source': it is blank"),
        (
            "source,target\nhub A,b\nb,Hub\xa0A",
            "row 3, column 'target': .* only in case or spacing",
        ),
        ("source,p\na,0.5", "column 'target' is missing"),
    ],
)
def test_a_bad_table_of_links_is_named(tmp_path, text, message):
    (tmp_path / "links.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        read_network(tmp_path / "links.csv")
