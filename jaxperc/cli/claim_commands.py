"""The commands that read a history of policies and claims: check, fit and backtest.

Each function's arguments are its flags, which `options.with_flags` describes, and its docstring is
its help. It passes them to one call of the library, and shows the result. The library is imported
only when a command runs, so that asking for help does not wait for JAX.
"""

from typing import Any

import typer

import jaxperc
from jaxperc.cli import display, summaries
from jaxperc.cli.exit_codes import NOT_CONVERGED
from jaxperc.cli.options import Flag, library_arguments, with_flags
from jaxperc.runtime import process

_CHAIN_DRAWS = Flag("Draws of each chain. Default: 500, and up to 2,000 if needed.")


@with_flags(
    policies=Flag("The policy table.", "POLICIES"),
    claims=Flag("The claims table.", "[CLAIMS]"),
    output=Flag("Write the tables there, as they were understood.", "FOLDER"),
)
def check(
    policies: str,
    claims: str | None = None,
    *,
    output: str | None = None,
    causes: str | None = None,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    reading: dict[str, Any],
) -> None:
    """Read policies and claims, and print control totals by period."""
    options = library_arguments(locals())
    print(display.plain(jaxperc.check(**options)))
    if output is not None:
        display.say(f"Wrote the tables to {output}.")


@with_flags(
    policies=Flag(
        "The policy table, with claim-free policies too; or with --severity-only, the claims.",
        "POLICIES",
    ),
    claims=Flag("The claims table. Without one, total_loss or claim_count is fitted.", "[CLAIMS]"),
    output=Flag("Where to save the fit.", "FIT.nc"),
    draws=_CHAIN_DRAWS,
)
def fit(
    policies: str,
    claims: str | None = None,
    *,
    output: str,
    causes: str | None = None,
    method: str = "nuts",
    priors: str | None = None,
    frailty: bool = False,
    factors: list[str] | None = None,
    trend: bool = False,
    as_of: str | None = None,
    relativities: str | None = None,
    development: str | None = None,
    severity_only: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    device: str = "auto",
    verbose: bool = False,
    reading: dict[str, Any],
) -> None:
    """Fit the rate, p, q and the device cost to claims."""
    options = library_arguments(locals(), "verbose")
    process.start()
    from jaxperc import inference

    with display.progress() as progress:
        result = inference.fit(**options, progress=progress)
    summaries.show_fit(result, verbose)
    display.say(f"Saved the fit to {output}.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@with_flags(
    policies=Flag("The policy table, with the cover on both sides of the split.", "POLICIES"),
    claims=Flag("Today's loss run. Without one, total_loss is used.", "[CLAIMS]"),
    output=Flag("Write the table by policy or, to a .html file, a page of charts.", "FILE"),
    draws=_CHAIN_DRAWS,
)
def backtest(
    policies: str,
    claims: str | None = None,
    *,
    split: str,
    output: str | None = None,
    causes: str | None = None,
    method: str = "nuts",
    priors: str | None = None,
    frailty: bool = False,
    factors: list[str] | None = None,
    trend: bool = False,
    as_of: str | None = None,
    relativities: str | None = None,
    development: str | None = None,
    severity_only: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Fit what was known before a split, and compare its prediction with what happened."""
    options = library_arguments(locals())
    process.start()
    with display.progress() as progress:
        result = jaxperc.backtest(**options, progress=progress)
    print(display.plain(result))
    if output is not None:
        display.say(f"Wrote the back-test to {output}.")
    if not result.fit.converged:
        raise typer.Exit(NOT_CONVERGED)
