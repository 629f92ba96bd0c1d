"""The log-likelihood of policies and claims. Start with `density`, which has the formula.

The data are prepared once, in NumPy. The log-likelihood is then a pure JAX function of those arrays
and the parameters. It reads the severity distributions from tables, which are either computed
exactly or interpolated between exact ones.

    density       the log-likelihood itself
    lookup        places the amounts in the tables, and reads their log densities there
    evaluate      the public `log_likelihood`, and exact values at many draws
    parameters    checks the values that a caller gives it
    arrays        the padded arrays in which the log-likelihood takes the data
    preparation   turns `Observations` into those arrays
    condensed     shortens very long lists of claims by quadrature
    layout        sorts policies into classes, and chooses the distributions to compute for them
    tables        the form of the tables, their grids, and the basis of distributions in them
    exact         computes the tables by inverting transforms
    splines       interpolates the tables in the parameters, for the sampler
    delay         the distribution of the reporting delay
    spans         what that delay and the year effects do to each period of cover
"""
