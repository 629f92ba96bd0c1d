"""The fit file: one ArviZ NetCDF file, with a format version and a checksum.

The file holds no pickle, so opening it runs no code. The version lets later releases read it, and
the SHA-256 checksum stops a damaged or edited file from giving wrong premiums.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxperc.files.formats.output import whole_file
from jaxperc.files.formats.places import FilePath, read_bytes
from jaxperc.inference.saved.result import FORMAT_VERSION, Fit
from jaxperc.messages import InputError, brief
from jaxperc.version import __version__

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
