"""`fit`: from tables to a posterior with its verdicts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np

from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.reading import observe
from jaxperc.inference.likelihood.evaluate import check_frailty
from jaxperc.inference.sampling.priors import PriorsLike, read_priors
from jaxperc.inference.saved.result import SUFFIXES, Fit
from jaxperc.inference.saved.storage import save_or_rescue
from jaxperc.messages import InputError, Progress, listing, notice, silent, warn
from jaxperc.runtime.devices import find_devices, float64

if TYPE_CHECKING:
    from jaxperc.files.tables.development import Development
    from jaxperc.inference.data.as_of import Day
    from jaxperc.inference.data.factors import Factors

METHODS = ("nuts", "map", "svi")
_RANGES = {"seed": (0, 2**31 - 1), "chains": (1, 64), "warmup": (1, 100_000), "draws": (8, 100_000)}
MAX_DRAWS = 400_000  # of all chains together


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

    ``policies`` and ``claims`` are paths or frames; ``policies`` may also be `Observations`.
    ``method`` is ``nuts``, or the quick ``map`` or ``svi``. ``draws`` is for each chain; left out,
    the chains take 500 and go on, up to 2,000, until they converge. ``pointwise`` keeps each
    policyholder's log-likelihood, for ArviZ's LOO. The same seed gives the same fit.

    ``factors`` are texts such as ``"rate=log(revenue)"``. ``trend`` fits a yearly growth of the
    rate and the costs, and ``as_of`` is the day of the loss run. ``relativities`` is a file for
    that table. ``development``, such as ``"6:1.8 12:1.3 36:1"`` or a mapping from months to
    factors, takes open claims to their final amounts. With ``severity_only`` there is one table,
    whose rows are claims with their firms' columns, and no rate is fitted. ``causes`` is a table
    of causes of loss: whatever it leaves out of their weights, costs, p and q is fitted too.
    """
    check_settings(method, seed, chains, warmup, draws)
    inputs = [source for source in (policies, claims, priors, causes) if is_path(source)]
    if output is not None:
        check_destination(output, SUFFIXES, inputs)
    own = read_priors(priors)
    if isinstance(policies, Observations):
        if (
            factors
            or trend
            or severity_only
            or any(x is not None for x in (as_of, development, causes))
        ):
            raise InputError(
                "Give factors, trend, as_of, development, severity_only and causes to observe, "
                "which reads their columns."
            )
        data = policies
    else:
        data = observe(
            policies,
            claims,
            claims_sheet=claims_sheet,
            claim_rows=claim_rows,
            open_claims=open_claims,
            factors=factors,
            trend=trend,
            as_of=as_of,
            development=development,
            severity_only=severity_only,
            causes=causes,
            **reading,
        )
    if output is not None:
        check_destination(output, SUFFIXES, data.files)
    if relativities is not None:
        check_destination(relativities, TABLES, [*data.files, *inputs])
        if not data.factors and not data.causes:
            raise InputError("--relativities needs a --factor, --trend or --causes.")
    if frailty:
        check_frailty(data, "--frailty")
    if not data.fitted and not data.by_cause and not frailty:
        rate = "" if data.severity_only else "rate, "
        raise InputError(
            f"The policies give {rate}p, q, cost_mean and cost_sd, so nothing is left to fit. "
            "Leave some out with --ignore HEADER."
        )
    home = find_devices(device)[0]
    held = listing(f"{name} {'= ' * (x != 'by policy')}{x}" for name, x in data.held.items())
    unknowns = listing([*data.unknowns, *["frailty"] * frailty], 40)
    notice(f"Fitting {unknowns} to {data.described}. Holding {held}.")

    # Only now, with the input known to be good, is NumPyro loaded.
    from jaxperc.inference.posterior import infer
    from jaxperc.inference.sampling.hierarchy import chosen_priors
    from jaxperc.inference.sampling.methods import Settings

    chosen = chosen_priors(data, own, frailty)
    if unused := [name for name in own if name not in chosen]:
        warn(
            f"The priors of {listing(unused)} are not used, since the model has no such unknown. "
            f"It has {listing(chosen, 40)}."
        )
    with float64(home):
        result = infer(
            data, chosen, Settings(method, int(seed), chains, warmup, draws, pointwise), progress
        )
    if output is not None:
        save_or_rescue(result, output)
    if relativities is not None:
        write_table(result.relativities().lazy(), relativities)
    return result


def check_settings(method: str, seed: int, chains: int, warmup: int, draws: int | None) -> None:
    counts = {"seed": seed, "chains": chains, "warmup": warmup}
    counts |= {} if draws is None else {"draws": draws}
    problems = [f"There is no method {method!r}: use {listing(METHODS)}."] * (method not in METHODS)
    for name, value in counts.items():
        least, most = _RANGES[name]
        if not (isinstance(value, int | np.integer) and least <= value <= most):
            problems.append(f"{name} is {value}: give a whole number from {least} to {most:,}.")
    if not problems and counts["chains"] * counts.get("draws", 0) > MAX_DRAWS:
        problems.append(f"chains times draws is more than {MAX_DRAWS:,}: give fewer of either.")
    if problems:
        raise InputError(problems)
