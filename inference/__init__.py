"""Fit the model to claims. Names load on first use, so opening a fit does not wait for NumPyro."""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports

if TYPE_CHECKING:
    from jaxperc.inference.data.observations import Observations
    from jaxperc.inference.data.reading import observe
    from jaxperc.inference.fitting import fit
    from jaxperc.inference.likelihood.evaluate import log_likelihood
    from jaxperc.inference.sampling.hierarchy import model
    from jaxperc.inference.saved.result import Fit, Verdict
    from jaxperc.inference.saved.storage import load_fit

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
        "sampling.hierarchy": ["model"],
        "likelihood.evaluate": ["log_likelihood"],
        "data.observations": ["Observations"],
        "data.reading": ["observe"],
        "saved.result": ["Fit", "Verdict"],
        "saved.storage": ["load_fit"],
    },
)
