"""Numerical tools that know nothing of insurance.

Most functions here take JAX's arrays, traced or not, and many take NumPy's as well.

    types              the names of arrays, by dtype and shape
    arrays             pytrees, code that runs on both NumPy and JAX, and padding
    elementary         complex numbers as pairs, with 1 - exp(-z) and log(1 + az) / a
    inversion          a function from its Laplace transform, and a lattice's damped FFT
    series_inversion   the same series with many more terms, for a sum of very many losses
    series             power series of positive terms, and Panjer's recursion
    interpolation      Lagrange's polynomials, on a regular grid or through any nodes
    kriging            a smooth function at many points, from its values at a few of them
    simplex            the minimum of a function of shares that add up to 1
    small_matrices     an inverse and Gauss's quadrature rule, with no call to LAPACK
"""
