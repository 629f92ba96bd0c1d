"""How a field is shown, in a few characters."""

import jax
import numpy as np

from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Real


def in_brief(value: Real | Discrete | Network | str) -> str:
    """A field in a few characters."""
    if is_traced(value):
        return "traced"
    if isinstance(value, Discrete):
        if np.ndim(value.values) > 1:
            return f"laws of shape {np.shape(value.values)[:-1]}"
        return repr(" ".join(f"{v:g}:{w:g}" for v, w in zip(*value, strict=True)))
    if not isinstance(value, float | np.ndarray | jax.Array):
        return repr(value)
    array = np.asarray(value)
    if array.size == 0 or array.ndim == 0:
        return f"{array:.6g}" if array.size else "[]"
    if array.shape[0] == array.size <= 6:
        return f"[{', '.join(f'{item:.6g}' for item in array.ravel())}]"
    return f"{array.min():.6g} to {array.max():.6g} in shape {array.shape}"
