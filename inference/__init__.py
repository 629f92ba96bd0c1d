"""Fit the model to an insurer's claims, by Bayesian inference.

`fit` goes from tables of policies and claims to a `Fit`, which holds posterior draws and verdicts
on them. `load_fit` opens a saved one. For a model of your own, `ClusterSize` and `AttackLoss` are
NumPyro distributions. Or read the tables with `observe`, and pass its `Observations` to `model` or
to `log_likelihood`.

The folders follow the steps of a fit, which `fitting` and `posterior` run in this order:

    data/         reads and checks the policies and claims
    likelihood/   computes the log-likelihood of those data
    sampling/     adds the priors, and draws from the posterior
    checks/       judges the draws and the model
    saved/        stores the result, and applies it to a book that is to be priced

Names are imported on first use, so that opening a fit does not wait for NumPyro.
"""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports

if TYPE_CHECKING:
    from jaxperc.inference.data.observations import Observations
    from jaxperc.inference.data.reading import observe
    from jaxperc.inference.distributions.loss import AttackLoss
    from jaxperc.inference.distributions.size import ClusterSize
    from jaxperc.inference.fitting import fit
    from jaxperc.inference.likelihood.evaluate import log_likelihood
    from jaxperc.inference.sampling.hierarchy import model
    from jaxperc.inference.saved.result import Fit, Verdict, load_fit

__all__ = [
    "AttackLoss",
    "ClusterSize",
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
        "distributions.loss": ["AttackLoss"],
        "distributions.size": ["ClusterSize"],
        "fitting": ["fit"],
        "sampling.hierarchy": ["model"],
        "likelihood.evaluate": ["log_likelihood"],
        "data.observations": ["Observations"],
        "data.reading": ["observe"],
        "saved.result": ["Fit", "Verdict", "load_fit"],
    },
)
