"""The device from which a connected graph hangs if it is given no root.

An attack crosses a link with probability p away from the root and q toward it, so the price depends
on the root. The default is the graph's centre: the device of least eccentricity, which is the
distance in links to its farthest device. Two breadth-first searches find a tree's. For other
graphs, lower bounds on the eccentricities spare a search from most devices.
"""

import hashlib
from collections.abc import Hashable

import networkx as nx
import numpy as np
from scipy.sparse import csgraph


def centre_of_tree(tree: nx.Graph) -> Hashable:
    """The middle of the tree's longest path. Of two middles it is the first among the nodes."""

    def farthest(start: Hashable) -> Hashable:
        return list(nx.single_source_shortest_path_length(tree, start))[-1]

    end = farthest(next(iter(tree)))
    longest = nx.shortest_path(tree, end, farthest(end))
    middle = {longest[len(longest) // 2], longest[(len(longest) - 1) // 2]}
    return next(node for node in tree if node in middle)


def centre(graph: nx.Graph) -> Hashable:
    """The device of least eccentricity, and of those the one with the least sum of distances.

    A tie is settled by the ``values`` of the nodes and edges at each distance, and so never by a
    name or by the order of the file.
    """
    nodes = list(graph)
    matrix = nx.to_scipy_sparse_array(graph, weight=None)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    # A device is at least as far from its farthest as from any other, so few need be tried.
    least = np.zeros(len(nodes))  # a lower bound on each untried device's eccentricity
    reach: dict[int, tuple[float, float]] = {}  # the greatest distance, and the sum of distances
    start = 0
    while least[start] <= min(reach.values(), default=(np.inf, 0))[0]:
        distances = csgraph.dijkstra(matrix, indices=start)
        reach[start] = distances.max(), distances.sum()
        least = np.maximum(least, csgraph.dijkstra(matrix, indices=distances.argmax()))
        least[start] = np.inf
        start = int(least.argmin())
    best = min(reach.values())
    tied = [place for place in reach if reach[place] == best]
    if len(tied) == 1:
        return nodes[tied[0]]
    # A device's colour is a hash of the values around it, which no renaming can change.
    hashes = nx.weisfeiler_lehman_subgraph_hashes(graph, "values", "values")
    colours = np.unique([hashes[node][-1] for node in nodes], return_inverse=True)[1]

    def surroundings(place: int) -> bytes:
        by_distance = np.sort(csgraph.dijkstra(matrix, indices=place) * len(nodes) + colours)
        return hashlib.sha256(by_distance.tobytes()).digest()

    return nodes[min(tied, key=surroundings)]
