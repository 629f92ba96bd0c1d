"""`fit`: from tables of policies and claims to a posterior with its verdicts.

This module checks the arguments, the data and the output paths, so that a mistake shows before any
time is spent on sampling. `posterior.infer` then does the statistical work.
"""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np

from jaxperc.asking import asking
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_apart, check_destination, write_table
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.reading import CHOICES, named, observe
from jaxperc.inference.likelihood.parameters import check_frailty
from jaxperc.inference.sampling.priors import PriorsLike, read_priors
from jaxperc.inference.saved.result import SUFFIXES, Fit, save_or_rescue
from jaxperc.messages import InputError, Progress, listing, notice, silent, warn
from jaxperc.runtime.devices import find_devices, float64

if TYPE_CHECKING:
    from jaxperc.files.tables.development import Development
    from jaxperc.inference.data.as_of import Day
    from jaxperc.inference.data.factors import Factors

METHODS = ("nuts", "map", "svi")
_RANGES = {"seed": (0, 2**31 - 1), "chains": (1, 64), "warmup": (1, 100_000), "draws": (8, 100_000)}
MAX_DRAWS = 400_000  # of all chains together
_FOR_A_GPU = 100_000  # rows and claims. A small fit is slower on a GPU, and this bound is a guess.


@asking("fit")
def fit(
    policies: TableSource | Observations,
    claims: TableSource | None = None,
    *,
    output: FilePath | None = None,
    method: str = "nuts",
    priors: PriorsLike = None,
    frailty: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    device: str | None = None,
    progress: Progress = silent,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    factors: Factors = None,
    trend: bool = False,
    as_of: Day | None = None,
    relativities: FilePath | None = None,
    development: Development = None,
    severity_only: bool = False,
    causes: TableSource | None = None,
    **reading: Unpack[Reading],
) -> Fit:
    """Fit whichever of rate, p, q, cost_mean and cost_sd the policies leave out.

    ``rate`` is the yearly frequency of attacks. ``p`` and ``q`` are the probabilities that an
    attack crosses a link away from the root and toward it. ``cost_mean`` and ``cost_sd`` describe
    the cost of one device that is hit. A value that the policies give is held fixed. With dates,
    each calendar year has an effect on the rate, unless ``set`` gives a ``year_sd`` of 0.

    Args:
        policies: A path or a frame with a row for each policy period, or `Observations`.
        claims: A path or a frame of claims. Without it, the policies' ``total_loss`` is fitted, or
            else their ``claim_count``. Claims with no amounts fit only what they can tell.
        output: A ``.nc`` file in which to save the fit.
        method: ``nuts`` for Markov chains, or ``map`` or ``svi`` for a quick normal approximation.
        priors: Replacements for the default priors, as a TOML or JSON file or as a mapping such as
            ``{"p": "Beta(2, 8)"}``.
        frailty: Whether each policyholder's rate has a gamma factor of mean 1, whose variance is
            fitted. A power of it moves the costs. Renewals are then priced on their own record.
        seed: The same seed gives the same fit.
        warmup: The number of tuning steps of each chain.
        draws: The number of draws of each chain. By default the chains take 500, and go on, up to
            2,000, until they converge.
        pointwise: Whether to keep each policyholder's log-likelihood, for ArviZ's LOO.
        device: The device to compute on, as for the command's ``--device``.
        progress: A function that is called with a stage's name, the steps done and their total.
        claims_sheet, claim_rows, open_claims: How to read the claims. See `observe`.
        factors: Rating factors, as texts such as ``"rate=log(revenue)"`` or, for one cause,
            ``"rate:Ransomware=MFA"``.
        trend: Whether to fit a yearly growth of the rate and the costs.
        as_of: The valuation date of the loss run, or ``"complete"`` if it has every claim of all
            the cover. By default it is the loss run's own date.
        relativities: A file in which to write the table of `Fit.relativities`.
        development: Factors that take open claims to their final amounts, such as ``"6:1.8 12:1.3
            36:1"`` or a mapping from months to factors. ``"none"`` takes them as final.
        severity_only: Whether there is one table, whose rows are claims with their firms' columns.
            No rate is then fitted.
        causes: A table of causes of loss. Whatever it leaves out of their weights, costs, p and q
            is fitted too.
        **reading: Options for reading the tables, such as ``set`` and ``ignore``.

    The `Fit` is returned even if it did not converge, so read its ``verdicts``. An `InputError` is
    raised if nothing is left to fit, or the claims are impossible under the held values. If the
    finished fit cannot be saved, the error's ``fit`` attribute holds it.

    A typical call is ``fit("policies.csv", "claims.csv", output="fit.nc")``. Here the policies give
    all but the rate, and three claims in four years of cover put it near 0.7 a year:

    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> result.converged
    True
    >>> round(result.summary()["estimate"][0], 1)
    0.7
    """
    check_settings(method, seed, chains, warmup, draws)
    inputs = [source for source in (policies, claims, priors, causes) if is_path(source)]
    if output is not None:
        check_destination(output, SUFFIXES, inputs)
    check_apart(output, relativities)
    given_priors = read_priors(priors)
    if isinstance(policies, Observations):
        options = (as_of, development, causes)
        if factors or trend or severity_only or any(option is not None for option in options):
            raise InputError(
                "Give factors, trend, as_of, development, severity_only and causes to observe, "
                "which reads their columns."
            )
        if claims is not None:
            warn("The claims table is not used, since the Observations hold their own claims.")
        data = policies
    else:
        data = observe(policies, claims, **named((*CHOICES, "severity_only"), locals()), **reading)
    if output is not None:
        check_destination(output, SUFFIXES, data.files)
    check_relativities(relativities, [*data.files, *inputs], bool(data.factors or data.causes))
    if frailty:
        check_frailty(data, "--frailty")
    if not data.fitted and not data.by_cause and not frailty:
        rate = "" if data.severity_only else "rate, "
        raise InputError(
            f"The policies give {rate}p, q, cost_mean and cost_sd, so nothing is left to fit. "
            "Leave some out with --ignore HEADER."
        )
    first_device = _device(device, data)
    _announce(data, frailty)

    # Only now, with the input known to be good, is NumPyro loaded.
    from jaxperc.inference.posterior import infer
    from jaxperc.inference.sampling.hierarchy import chosen_priors
    from jaxperc.inference.sampling.methods import Settings

    chosen = chosen_priors(data, given_priors, frailty)
    unused = [name for name in given_priors if name not in chosen]
    if unused:
        warn(
            f"The priors of {listing(unused)} are not used, since the model has no such unknown. "
            f"It has {listing(chosen, 40)}."
        )
    settings = Settings(method, int(seed), chains, warmup, draws, pointwise)
    with float64(first_device):
        result = infer(data, chosen, settings, progress)
    if output is not None:
        save_or_rescue(result, output)
    if relativities is not None:
        write_table(result.relativities().lazy(), relativities)
    return result


def _device(device: str | None, data: Observations) -> jax.Device:
    """The first device that was asked for. Left to us, a small fit takes the CPU."""
    if device in (None, "auto") and len(data.policies) + len(data.claims.loss) < _FOR_A_GPU:
        with contextlib.suppress(InputError):  # JAX may have been told to use no CPU
            return find_devices("cpu")[0]
    return find_devices(device)[0]


def _announce(data: Observations, frailty: bool) -> None:
    """Tell the user what will be fitted to which data, and which values are held fixed."""
    held = data.held.items()
    given = listing(f"{name} {x}" if x == "by policy" else f"{name} = {x}" for name, x in held)
    unknowns = [*data.unknowns, *data.optional, *["frailty"] * frailty]
    notice(f"Fitting {listing(unknowns, 40)} to {data.described}. Holding {given}.")


def check_relativities(path: FilePath | None, inputs: list[FilePath], has_any: bool) -> None:
    """Refuse a ``path`` for the relativities that cannot be written, or if there will be none."""
    if path is None:
        return
    check_destination(path, TABLES, inputs)
    if not has_any:
        raise InputError("--relativities needs a --factor, --trend or --causes.")


def check_settings(method: str, seed: int, chains: int, warmup: int, draws: int | None) -> None:
    """Raise one `InputError` that lists every setting of the sampler that is out of range."""
    counts = {"seed": seed, "chains": chains, "warmup": warmup}
    if draws is not None:
        counts["draws"] = draws
    problems = []
    if method not in METHODS:
        problems.append(f"There is no method {method!r}: use {listing(METHODS)}.")
    for name, value in counts.items():
        least, most = _RANGES[name]
        if not (isinstance(value, int | np.integer) and least <= value <= most):
            problems.append(f"{name} is {value}: give a whole number from {least} to {most:,}.")
    if not problems and counts["chains"] * counts.get("draws", 0) > MAX_DRAWS:
        problems.append(f"chains times draws is more than {MAX_DRAWS:,}: give fewer of either.")
    if problems:
        raise InputError(problems)
