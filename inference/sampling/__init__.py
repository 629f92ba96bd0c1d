"""Draw from the posterior, by NUTS or by one of two normal approximations.

A *position* is a vector of all the unknowns on the unconstrained (log or logit) scale. The sampler
reads a likelihood that is interpolated by splines within a *box*, which is a range for each of p, q
and the costs. Log densities and their errors are in *nats*, the units of the natural logarithm.

    priors      the default priors, and the reader of the user's
    hierarchy   the NumPyro model, with partial pooling of segments and factor levels
    causes      the priors of the causes of loss
    years       the coordinates of the year effects
    target      the posterior density and its gradient, as functions of a position
    search      chooses starting points, and closes the box on the modes
    modes       finds the modes by L-BFGS, and the curvature at each
    methods     runs NUTS or a normal approximation, from the modes to the draws
    nuts        the Markov chains
    accuracy    compares the interpolated likelihood with the exact one, and refines it
"""
