"""Numerical tools that know nothing of insurance: types, stable functions, inversion, series."""
