"""`Fit`: the posterior draws, how they were made, and the verdicts on them.

A fit is a thin view of an xarray tree in ArviZ's layout. The draws are its ``posterior`` group, and
the settings, the summary and the verdicts are JSON texts among that group's attributes. So a fit in
memory and its file hold exactly the same things.

The file is ArviZ's NetCDF. It holds no pickle, so opening it runs no code. A format version lets
later releases read it, and a SHA-256 checksum stops a damaged file from giving wrong premiums.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import io
import json
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.formats.output import check_destination, whole_file
from jaxperc.files.formats.places import FilePath, read_bytes
from jaxperc.files.tables.loss_run import PastEvent
from jaxperc.inference.data.factors import Factor
from jaxperc.messages import InputError, brief, html_table, money
from jaxperc.model.causes import Cause, Causes
from jaxperc.numerics.types import PerDraw
from jaxperc.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 4
SUFFIXES = (".nc",)
SIZE_BY_COUNT = "claim size by count"
"""The topic of the verdict that bears on pricing a firm on its own record."""


class Verdict(NamedTuple):
    """The result of one check of a fit, in words.

    Attributes:
        topic: What was checked, such as ``convergence``, ``counts`` or a parameter's name.
        passed: Whether the check found nothing wrong.
        text: The finding with its figures, and usually a remedy if the check failed.

    >>> verdicts = [Verdict("convergence", True, "..."), Verdict("counts", False, "...")]
    >>> [verdict.topic for verdict in verdicts if not verdict.passed]
    ['counts']
    """

    topic: str
    passed: bool
    text: str


FAILED = "The fit failed its check of"


def failure(verdict: Verdict) -> str:
    """A failed verdict as a warning."""
    return f"{FAILED} {verdict.topic}. {verdict.text}"


class Relativity(NamedTuple):
    """A row of `Fit.relativities`."""

    parameter: str
    factor: str
    level: str
    relativity: float
    low: float
    high: float
    exposure: float | None = None
    claims: float | None = None
    expected_claims: float | None = None
    amount: float | None = None
    expected_amount: float | None = None


class Year(NamedTuple):
    """A row of `Fit.years`."""

    year: int
    cause: str | None
    exposure: float
    claims: float
    expected_claims: float
    relativity: float
    low: float
    high: float


class Past(NamedTuple):
    """The history as a whole. What a fit lacks, as one of an older format does, is None."""

    end: float | None = None
    """When its cover ended, in calendar years."""
    largest: float | None = None
    """Its largest claim, before any terms."""
    loss: float | None = None
    """Its claims in a year at its fullest, as they stood. The rest are factors on that."""
    open: float = 1.0
    unreported: float = 1.0
    model: float = 1.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model: its posterior draws, and the verdicts on them.

    Get one from `fit` or `load_fit`, and pass it as ``posterior`` to the functions that price. Read
    `verdicts` first, and then `summary` for the estimates.

    Attributes:
        tree: The whole content of the fit's file, in ArviZ's layout.

    Only the rate is fitted here, to three claims of four firms:

    >>> from jaxperc.inference import fit
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> result = fit(policies, claims, set=known, method="map")
    >>> result.verdicts[0].text
    'The search for the mode converged.'
    >>> result.summary()["parameter"].to_list(), result.held["p"]
    (['rate'], 0.3)
    >>> result.draws["rate"].shape
    (2000,)
    """

    tree: xr.DataTree

    def _record(self, name: str) -> Any:
        """Decode one JSON attribute. It is None if the fit lacks it, as older formats may."""
        return json.loads(self.tree["posterior"].attrs.get(f"jaxperc_{name}", "null"))

    @property
    def verdicts(self) -> list[Verdict]:
        """The verdicts: convergence first, then what decided each parameter, then the checks."""
        return [Verdict(*verdict) for verdict in self._record("verdicts")]

    @property
    def converged(self) -> bool:
        """Whether the verdict on convergence, which is the first, passed."""
        return self.verdicts[0].passed

    @property
    def held(self) -> dict[str, float | str]:
        """The values that were given and not fitted; "by policy" where they differed."""
        return self._record("held")

    @property
    def currency(self) -> str | None:
        """The currency of the costs, or None if the data named none."""
        return self._record("currency")

    @property
    def factors(self) -> list[Factor]:
        """The rating factors and trends, with their levels or ranges."""
        stored = (Factor(*fields) for fields in self._record("factors") or ())
        return [factor._replace(levels=tuple(factor.levels)) for factor in stored]

    @property
    def causes(self) -> Causes:
        """The causes of loss, in the order of the draws' second axis. None is a value left out."""
        causes = (Cause(*fields) for fields in self._record("causes") or ())
        # JSON has no tuples, so the pairs of coverages come back as lists.
        return tuple(
            cause._replace(coverages=tuple((name, share) for name, share in cause.coverages))
            for cause in causes
        )

    @property
    def as_of(self) -> str | None:
        """The day on which the loss run was drawn, if one was given."""
        return self._record("as_of")

    @property
    def unreported(self) -> dict[str, float] | None:
        """The expected number of claims incurred but not reported (IBNR).

        The keys are ``expected``, and ``low`` and ``high`` for a 90% interval of that expectation.
        It is None if no reporting delay was fitted.
        """
        return self._record("unreported")

    @property
    def years(self) -> pl.DataFrame:
        """The reported ``claims`` of each calendar year, and then of each ``cause`` in each.

        ``expected_claims`` are those of an ordinary year. ``relativity`` is the posterior median of
        the year's factor, with its 90% interval ``low`` to ``high``.
        """
        types = dict.fromkeys(Year._fields, pl.Float64) | {"year": pl.Int64, "cause": pl.String}
        return pl.DataFrame(self._record("years") or [], types, orient="row")

    @property
    def events(self) -> pl.DataFrame:
        """The shared events that the loss run named, whose claims were left out."""
        types = zip(PastEvent._fields, (pl.String, pl.String, pl.Int64, pl.Float64), strict=True)
        return pl.DataFrame(self._record("events") or [], dict(types), orient="row")

    @property
    def past(self) -> Past:
        """What `Prices.bridge` starts from."""
        return Past(*self._record("past") or ())

    def relativities(self) -> pl.DataFrame:
        """A row for each cause of loss, level of a class, and band of a numeric factor.

        It has the posterior median of the multiplier (``relativity``), a 90% interval (``low``,
        ``high``), the exposure, and actual and expected claims and amounts. For p and q the
        multiplier is of the odds. A numeric factor has one more row, for a step in it.
        """
        names = Relativity._fields
        types = dict.fromkeys(names, pl.Float64) | dict.fromkeys(names[:3], pl.String)
        return pl.DataFrame(self._record("relativities") or [], types, orient="row")

    @property
    def priors(self) -> dict[str, str]:
        """The priors, as a priors file would write them."""
        return self._record("priors")

    @property
    def segments(self) -> list[str]:
        """The rating classes, in the order of the draws' second axis. Empty if there is one."""
        posterior = self.tree["posterior"].dataset
        return list(map(str, posterior["segment"].values)) if "segment" in posterior.coords else []

    @property
    def draws(self) -> dict[str, PerDraw]:
        """Each variable's draws, with the chains joined along the first axis."""
        variables = self.tree["posterior"].data_vars
        return {str(name): v.values.reshape(-1, *v.shape[2:]) for name, v in variables.items()}

    def summary(self) -> pl.DataFrame:
        """A row for each parameter, with its ``sd`` and a 90% interval, ``low`` to ``high``.

        The ``estimate`` is the posterior mean, or the mode for the method ``map``. The diagnostics
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` are null except for ``nuts``.
        """
        rows = self._record("summary")
        return pl.DataFrame(rows, dict.fromkeys(rows[0], pl.Float64) | {"parameter": pl.String})

    def to_arviz(self) -> Any:
        """The fit in the installed ArviZ's own container, for ``az.loo`` and its plots."""
        import arviz as az

        if int(az.__version__.split(".")[0]) >= 1:
            return self.tree.copy()
        groups: dict[str, Any] = {name: x.to_dataset() for name, x in self.tree.children.items()}
        return az.InferenceData(**groups)

    def save(self, path: FilePath) -> None:
        """Write one NetCDF file, whose name must end in ``.nc``. A failed write leaves none."""
        check_destination(path, SUFFIXES)
        # HDF5 does not survive a failed write, so it writes to memory and we write the file.
        with self.tree.to_netcdf(engine="h5netcdf") as data, whole_file(path) as partial:
            partial.write_bytes(data)

    def _verdict_rows(self) -> list[tuple[str, str, str]]:
        return [("ok" if x.passed else "FAILED", x.topic, x.text) for x in self.verdicts]

    def __repr__(self) -> str:
        lines = [
            f"{name:<24}" + "".join(f" {cell:>11}" for cell in cells)
            for name, *cells in self._estimate_rows()
        ]
        lines += [f"{outcome}, {topic}: {text}" for outcome, topic, text in self._verdict_rows()]
        return "\n".join(lines)

    def _estimate_rows(self) -> list[list[str]]:
        table = self.summary()
        rows = [table.columns]
        for name, *figures in table.iter_rows():
            rows.append([name, *("" if figure is None else money(figure) for figure in figures)])
        return rows

    def _repr_html_(self) -> str:
        verdicts = html_table("Verdicts", self._verdict_rows())
        return verdicts + html_table("Estimates", self._estimate_rows())


if TYPE_CHECKING:
    import xarray as xr

_VERSION = "jaxperc_format_version"
_CHECKSUM = "jaxperc_checksum"


def _checksum(tree: xr.DataTree) -> str:
    """Hash all that pricing reads. HDF5 checks its own structure, but not the numbers."""
    digest = hashlib.sha256()
    for group in ("posterior", "experience"):
        if group not in tree.children:
            continue
        variables = tree[group].variables
        for name in sorted(variables, key=str):
            values = variables[name].values
            digest.update(str(name).encode())
            if values.dtype.kind in "fiu":  # as little-endian doubles, on any machine
                digest.update(np.asarray(values, "<f8").tobytes())
            else:
                digest.update(json.dumps([*map(str, values)]).encode())
    attrs = {str(name): str(value) for name, value in tree["posterior"].attrs.items()}
    records = {k: v for k, v in attrs.items() if k.startswith("jaxperc_") and k != _CHECKSUM}
    digest.update(json.dumps(records, sort_keys=True).encode())
    return digest.hexdigest()


def assemble_fit(groups: Mapping[str, xr.Dataset], records: Mapping[str, Any]) -> Fit:
    """Make a `Fit` of ArviZ ``groups``, with the ``records`` as JSON attributes and a checksum."""
    import xarray as xr

    tree = xr.DataTree.from_dict(dict(groups))
    attrs = tree["posterior"].attrs
    attrs.update({f"jaxperc_{name}": json.dumps(value) for name, value in records.items()})
    attrs[_VERSION] = FORMAT_VERSION
    attrs.update(jaxperc_version=__version__, inference_library="numpyro")
    attrs[_CHECKSUM] = _checksum(tree)
    return Fit(tree)


def fit_in(container: Any) -> Fit | None:
    """The `Fit` that `Fit.to_arviz` gave this container for, unless its draws were changed."""
    import xarray as xr

    names = [name for name in ("posterior", "experience") if hasattr(container, name)]
    tree = xr.DataTree.from_dict({name: container[name].copy() for name in names})
    return Fit(tree) if tree["posterior"].attrs.get(_CHECKSUM) == _checksum(tree) else None


class UnsavedFit(InputError):
    """A finished fit that could not be saved where asked. ``fit`` is the fit itself."""

    fit: Fit


def _save_draws(fit: Fit, path: Path) -> None:
    with whole_file(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **fit.draws)


def _rescued(fit: Fit, name: str) -> str:
    """Save the whole fit, or else its draws, in the first folder that takes them, and say where."""
    for suffix, save, subject in ((".nc", Fit.save, "fit is"), (".npz", _save_draws, "draws are")):
        for folder in (os.getcwd, tempfile.gettempdir, Path.home):
            with contextlib.suppress(Exception):
                path = Path(folder(), name + suffix)
                save(fit, path)
                return f"The {subject} kept in {path} instead."
    return "No other folder could be written. In Python, this error's `fit` holds it."


def save_or_rescue(fit: Fit, path: FilePath) -> None:
    """Save the fit. If that fails, try other folders, and raise `UnsavedFit` to say where it is."""
    try:
        fit.save(path)
    except Exception as error:  # whatever it was, minutes of sampling are not thrown away
        cause = error if isinstance(error, InputError) else f"Cannot write {path}: {brief(error)}."
        name = f"{Path(path).stem[:100]}-rescued-{secrets.token_hex(3)}"
        unsaved = UnsavedFit(f"{cause} {_rescued(fit, name)}")
        unsaved.fit = fit
        raise unsaved from error


def load_fit(path: FilePath) -> Fit:
    """Open a fit that was saved by this release or any earlier one.

    It is read wholly into memory. An `InputError` is raised if the file is not a fit, was damaged
    or edited, or has the format of a later release.

    >>> from jaxperc.inference import fit
    >>> policies = {"policy_id": ["a", "b", "c", "d"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "fit.nc")
    ...     fit(policies, claims, set=known, method="map").save(path)
    ...     opened = load_fit(path)
    >>> opened.priors
    {'rate': 'LogNormal(-1.5, 2.5)'}
    """
    data = read_bytes(path)
    remedy = "Give a file written by jaxperc fit."
    if not data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not a NetCDF file. {remedy}")
    import xarray as xr

    try:
        with xr.open_datatree(io.BytesIO(data), engine="h5netcdf") as opened:
            tree = opened.load()
        ours = "posterior" in tree.children and _VERSION in tree["posterior"].attrs
        version = int(tree["posterior"].attrs[_VERSION]) if ours else 0
    except Exception as error:  # HDF5 reports damage through many kinds of error
        raise InputError(
            f"{path} is damaged ({type(error).__name__}). Restore it, or fit again."
        ) from None
    if version < 1:
        raise InputError(f"{path} is a NetCDF file, but not a jaxperc fit. {remedy}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a later release. Upgrade jaxperc."
        )
    if tree["posterior"].attrs.get(_CHECKSUM) != _checksum(tree):
        raise InputError(
            f"{path} is damaged or was edited: its draws do not match its checksum. Restore "
            "it, or fit again."
        )
    return Fit(tree)
