"""One attack's size and loss as NumPyro distributions, for a model of the user's own.

They read the tables that a fit reads, in float64 whatever the program's precision.

    base   what both share: a `Risk` as the parameter, and its moments
    size   `ClusterSize`
    loss   `AttackLoss`
"""
