"""A field of a `Risk` as a few characters of text, for its ``repr`` and its table in a notebook.

A book's field may hold a million values, so only a short vector is shown in full. Any other array
is shown by its range and its shape. A traced value has no numbers yet, and is only named as such.
"""

import jax
import numpy as np

from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Real

_LONGEST_IN_FULL = 6  # values


def in_brief(value: Real | Discrete | Network | str) -> str:
    """A field in a few characters.

    >>> in_brief(np.array([0.1, 0.25])), in_brief(np.arange(100.0))
    ('[0.1, 0.25]', '0 to 99 in shape (100,)')
    """
    if is_traced(value):
        return "traced"
    if isinstance(value, Discrete):
        if np.ndim(value.values) > 1:
            return f"distributions of shape {np.shape(value.values)[:-1]}"
        pairs = zip(value.values, value.weights, strict=True)
        return repr(" ".join(f"{point:g}:{weight:g}" for point, weight in pairs))
    if not isinstance(value, float | np.ndarray | jax.Array):
        return repr(value)
    array = np.asarray(value)
    if array.size == 0:
        return "[]"
    if array.ndim == 0:
        return f"{array:.6g}"
    if array.size == len(array) and array.size <= _LONGEST_IN_FULL:
        return f"[{', '.join(f'{item:.6g}' for item in array.ravel())}]"
    return f"{array.min():.6g} to {array.max():.6g} in shape {array.shape}"
