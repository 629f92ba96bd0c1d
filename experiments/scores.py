"""Score other data under a fit."""

import numpy as np

from jaxperc.inference import log_likelihood


def log_likelihoods(result, data, count):
    """Policyholders by ``count`` of the fit's draws. Other rows centre a number elsewhere."""
    draws, found = result.draws, []
    for at in np.linspace(0, len(draws["p"]) - 1, count).astype(int):
        values = {name: draws[name][at] for name in (*data.unknowns, "frailty") if name in draws}
        for old, new in zip(result.factors, data.factors, strict=True):
            if not old.levels:
                for name in (old.parameter, *["cost_sd"] * (old.parameter == "cost_mean")):
                    values[name] *= np.exp(values[old.name] * (new.centre - old.centre))
        found.append(log_likelihood(data, values, pointwise=True))
    return np.transpose(found)
