"""Fit the model to claims. Names load on first use, so opening a fit does not wait for NumPyro."""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports

if TYPE_CHECKING:
    from jaxperc.inference.fitting import fit
    from jaxperc.inference.hierarchy import model
    from jaxperc.inference.likelihood import log_likelihood
    from jaxperc.inference.observations import Observations, observe
    from jaxperc.inference.result import Fit, Verdict
    from jaxperc.inference.storage import load_fit

__all__ = [
    "Fit",
    "Observations",
    "Verdict",
    "fit",
    "load_fit",
    "log_likelihood",
    "model",
    "observe",
]

__getattr__, __dir__ = exports(
    __name__,
    {
        "fitting": ["fit"],
        "hierarchy": ["model"],
        "likelihood": ["log_likelihood"],
        "observations": ["Observations", "observe"],
        "result": ["Fit", "Verdict"],
        "storage": ["load_fit"],
    },
)
