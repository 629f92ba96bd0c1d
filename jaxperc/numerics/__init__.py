"""Numerical tools that know nothing of insurance.

Most functions here take JAX's arrays, traced or not, and many take NumPy's as well.

    types              the names of arrays, by dtype and shape
    arrays             pytrees, code that runs on both NumPy and JAX, and padding
    elementary         complex numbers as pairs, with 1 - exp(-z) and log(1 + az) / a
    inversion          a function from its Laplace transform, and a lattice's damped FFT
    series             power series of positive terms, and Panjer's recursion
    interpolation      Lagrange's polynomials, on a regular grid or through any nodes
    simplex            the minimum of a function of shares that add up to 1
"""
