"""Compare the exact moments on a real tree with the cynetdiff package's independent cascades.

python experiments/cascade.py Carnet.graphml   (Internet Topology Zoo, Knight et al. 2011, CC BY
4.0)

The sampling is all cynetdiff's own. The tree is given, and jaxperc draws nothing.
"""

import sys

import jax
import networkx as nx
import numpy as np
from cynetdiff.utils import networkx_to_ic_model

import jaxperc

jax.config.update("jax_enable_x64", True)
P, Q, RUNS = 0.4, 0.25, 10_000
network = jaxperc.read_network(sys.argv[1])
graph = nx.DiGraph()
for device, parent in zip(network.device, network.parent, strict=True):
    if parent is not None:
        graph.add_edge(parent, device, activation_prob=P)
        graph.add_edge(device, parent, activation_prob=Q)
model, numbers = networkx_to_ic_model(graph, rng=0)
sizes = np.zeros((len(network.device), RUNS))
for row, device in enumerate(network.device):
    model.set_seeds([numbers[device]])
    for run in range(RUNS):
        model.reset_model()
        model.advance_until_completion()
        sizes[row, run] = model.get_num_activated_nodes()
exact = jaxperc.size_moments(
    jaxperc.Risk(rate=1, p=P, q=Q, network=network, cost_mean=1, cost_sd=0)
)
for name, value, sample in zip(("E(S)", "E(S²)"), exact, (sizes, sizes**2), strict=True):
    error = np.sqrt(sample.var(1).mean() / sample.size)
    print(f"{name}: exact {value:.4f}, sampled {sample.mean():.4f} ± {error:.4f}")
    assert abs(value - sample.mean()) < 4 * error
