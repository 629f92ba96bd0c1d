"""The paper's model: an attack spreads through a firm's network by bond percolation.

An attack starts at one device, the *source*. It crosses each link away from the root with
probability p, and each link toward the root with probability q. The devices that it reaches are its
*cluster*, their number is S, and the sum of their costs is its ground-up loss X. This package gives
the moments and the transforms of S and X. `jaxperc.loss` inverts the transforms and applies terms.

What a firm and its attacks are:

    risk                 `Risk`, one policy or an array of them
    domain               the values that each field may take, and what a blank means
    discrete             distributions on a few values, read from text
    plan                 what is known of a `Risk` before it is traced
    cost                 the families of one device's cost, and their transforms
    offspring            the distribution of a device's number of children
    causes               kinds of attack, such as ransomware or fraud
    events               attacks on many firms at once

The paper's theorems:

    loss_moments         Theorem 1, the mean and variance of the loss
    cluster_size         Theorems 2 and 3, E(S) and E(S²)
    long_trees           the same two moments, for a long or infinite tree
    diameter             Theorem 4, a bound on the probability of spreading far

The whole distribution of an attack:

    generating           the recursions, on a random tree and on a firm's own network
    size_probabilities   P(S = n), as a power series

A firm's own network:

    network              `Network`, the values of its devices and links
    topology             its graph as indices, the order of a pass over its trees, and its core
    elimination          the order in which the core's devices are summed out
    frontier             the states of a partial sum over the core, and how two combine
    sweep                that sum, planned as a list of products
    sweep_kernel         the kernel that runs the list, and the algebra of distributions
"""
