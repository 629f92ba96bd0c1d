"""Each policyholder's own record: its claims, and how many each draw expected of it.

Under a frailty these two give the firm's credibility factor when it is priced (see `carry`). A
*cell* is a set of policies with one claim frequency. With few cells, the file keeps each cell's
frequency by draw and each firm's exposure in each cell.

With many cells, a matrix of firms by draws would outweigh the rest of the file. But its logarithm
has nearly low rank, so it is kept as principal components, to within a thousandth:

    log expected[firm, draw] = centre[firm] + Σ_k loading[firm, k] pattern[k, draw].

The file calls the axis k ``way``.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy import sparse

from jaxperc.inference.data.observations import Observations
from jaxperc.numerics.types import Host, Index

_ERROR = 1e-3  # the largest relative error in the claims expected of a firm
_NO_CLAIMS = 1e-30  # the least that is expected of a firm, so that its logarithm is finite
_FEW_CELLS = 64  # up to which their frequencies are kept as they are

_Variables = dict[str, tuple[tuple[str, ...], Host]]


def _by_cell(claims: Host, exposure: sparse.csr_array, claim_rates: Iterable[Host]) -> _Variables:
    """Keep the exposure, shaped (firms, cells), as a list of entries, and every cell's rates."""
    entries = exposure.tocoo()
    cell_rate = np.concatenate([*claim_rates])[:, : exposure.shape[1]]  # without the padding
    return {
        "holder": (("entry",), entries.row),
        "cell": (("entry",), entries.col),
        "exposure": (("entry",), entries.data),
        "claims": (("policy_id",), claims),
        "cell_rate": (("sample", "cells"), cell_rate),
    }


def _by_components(
    claims: Host, exposure: sparse.csr_array, claim_rates: Iterable[Host]
) -> _Variables:
    """Keep the log of each firm's expected claims as its centre and its principal components."""
    cells = exposure.shape[1]
    expected = (np.maximum(exposure @ rates[:, :cells].T, _NO_CLAIMS) for rates in claim_rates)
    logs = np.hstack([np.log(batch).astype(np.float32) for batch in expected])
    firms, draws = logs.shape
    centre = logs.mean(1)
    logs -= centre[:, None]
    # Both branches give the right singular vectors, and each is the quicker one for its shape.
    if firms < draws:
        patterns = np.linalg.svd(logs, full_matrices=False)[2]
    else:
        patterns = np.linalg.eigh(logs.T @ logs)[1].T[::-1]
    for rank in 2 ** np.arange(2, draws.bit_length() + 1):
        loading = logs @ patterns[:rank].T
        if np.abs(loading @ patterns[:rank] - logs).max() <= _ERROR:
            break
    # The centre is stored as an exposure in a single cell whose frequency is 1.
    return {
        "holder": (("entry",), np.arange(firms)),
        "cell": (("entry",), np.zeros(firms, int)),
        "exposure": (("entry",), np.exp(centre.astype(float))),
        "cell_rate": (("sample", "cells"), np.ones((draws, 1))),
        "loading": (("policy_id", "way"), loading),
        "pattern": (("way", "sample"), patterns[:rank]),
        "claims": (("policy_id",), claims),
    }


def experience(data: Observations, cell: Index, claim_rates: Iterable[Host]) -> xr.Dataset:
    """Make the ``experience`` group of a fit's file.

    ``cell`` is each policy's cell. ``claim_rates`` are the cells' claim frequencies, in batches
    shaped (draws, cells), so that they need not all be in memory at once.
    """
    exposure = sparse.csr_array((data.exposure, (data.holder, cell)))
    claims = np.bincount(data.holder, data.counts)
    holders = {"policy_id": np.array(data.policy_ids, object)}
    store = _by_cell if exposure.shape[1] <= _FEW_CELLS else _by_components
    return xr.Dataset(store(claims, exposure, claim_rates), holders)
