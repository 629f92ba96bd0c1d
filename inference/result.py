"""`Fit`: the draws, how they were made, and the verdicts on them."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from jaxperc.files.formats.output import check_destination, whole_file
from jaxperc.files.formats.places import FilePath
from jaxperc.messages import html_table, money
from jaxperc.numerics.types import PerDraw

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
SUFFIXES = (".nc",)


class Verdict(NamedTuple):
    """One judgement of a fit, in words."""

    topic: str
    passed: bool
    text: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit` or `load_fit`. ``tree`` is the file's whole content."""

    tree: xr.DataTree

    def _record(self, name: str) -> Any:
        return json.loads(self.tree["posterior"].attrs[f"jaxperc_{name}"])

    @property
    def verdicts(self) -> list[Verdict]:
        """Convergence first, then what decided each parameter, then the predictive checks."""
        return [Verdict(*verdict) for verdict in self._record("verdicts")]

    @property
    def converged(self) -> bool:
        """Whether the first verdict passed."""
        return self.verdicts[0].passed

    @property
    def held(self) -> dict[str, float | str]:
        """The values that were given and not fitted; "by policy" where they differed."""
        return self._record("held")

    @property
    def currency(self) -> str | None:
        """That of the costs, if the data named one."""
        return json.loads(self.tree["posterior"].attrs.get("jaxperc_currency", "null"))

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
        """A row a parameter: estimate, sd, 5% and 95% points, R-hat and effective sample sizes."""
        rows = self._record("summary")
        return pl.DataFrame(rows, dict.fromkeys(rows[0], pl.Float64) | {"parameter": pl.String})

    def to_arviz(self) -> Any:
        """The fit in the installed ArviZ's own container, for ``az.loo`` and its plots."""
        import arviz as az

        if int(az.__version__.split(".")[0]) >= 1:
            return self.tree.copy()
        groups: dict[str, Any] = {
            name: group.to_dataset() for name, group in self.tree.children.items()
        }
        return az.InferenceData(**groups)

    def save(self, path: FilePath) -> None:
        """Write one NetCDF file, whole or not at all."""
        check_destination(path, SUFFIXES)
        # HDF5 does not survive a failed write, so it writes to memory and we write the file.
        with self.tree.to_netcdf(engine="h5netcdf") as data, whole_file(path) as partial:
            partial.write_bytes(data)

    def _verdict_rows(self) -> list[tuple[str, str, str]]:
        return [
            ("ok" if passed else "FAILED", topic, text) for topic, passed, text in self.verdicts
        ]

    def __repr__(self) -> str:
        lines = [
            f"{name:<24}" + "".join(f"{cell:>11}" for cell in cells)
            for name, *cells in self._estimate_rows()
        ]
        return "\n".join([*lines, *("{}, {}: {}".format(*row) for row in self._verdict_rows())])

    def _estimate_rows(self) -> list[list[str]]:
        table = self.summary()
        rows = [[x[0], *("" if v is None else money(v) for v in x[1:])] for x in table.iter_rows()]
        return [table.columns, *rows]

    def _repr_html_(self) -> str:
        return html_table("Verdicts", self._verdict_rows()) + html_table(
            "Estimates", self._estimate_rows()
        )
