"""The log-likelihood of policies and claims. Start with `density`, which has the formula.

The data are prepared once, in NumPy. The log-likelihood is then a pure JAX function of those arrays
and the parameters. It reads the severity distributions from tables, which are either computed
exactly or interpolated between exact ones.

    density     the log-likelihood itself
    evaluate    the public `log_likelihood`, and exact values at many draws
    arrays      turns `Observations` into padded arrays
    classes     groups the policies that have the same severity distribution
    laws        chooses the few distributions from which those of all classes follow
    tables      the form of the tables, and their grids
    exact       computes the tables by inverting transforms
    splines     interpolates the tables in the parameters, for the sampler
    condensed   shortens very long lists of claims by quadrature
    delay       the distribution of the reporting delay
"""
