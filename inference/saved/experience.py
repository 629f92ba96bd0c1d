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

_ERROR, _NO_CLAIMS = 1e-3, 1e-30  # of the claims expected of a firm; and their least
_FEW_CELLS = 64  # whose rates are kept as they are


def experience(data: Observations, cell: Index, claim_rates: Iterable[Host]) -> xr.Dataset:
    """``claim_rates`` are draws by cells, some draws at a time. ``cell`` is each policy's."""
    cells = cell.max() + 1
    history = sparse.csr_array((data.exposure, (data.holder, cell)))
    claims = {"claims": (("policy_id",), np.bincount(data.holder, data.counts))}
    holders = {"policy_id": np.array(data.policy_ids, object)}
    if cells <= _FEW_CELLS:
        entries = history.tocoo()
        columns = {"holder": entries.row, "cell": entries.col, "exposure": entries.data}
        rates = {"cell_rate": (("sample", "cells"), np.concatenate([*claim_rates])[:, :cells])}
        return xr.Dataset(
            {k: (("entry",), x) for k, x in columns.items()} | claims | rates, holders
        )

    expected = (np.maximum(history @ rates[:, :cells].T, _NO_CLAIMS) for rates in claim_rates)
    logs = np.hstack([np.log(x).astype(np.float32) for x in expected])
    centre = logs.mean(1)
    draws = logs.shape[1]
    logs -= centre[:, None]
    if len(logs) < draws:  # the same singular vectors, by whichever way is the shorter
        patterns = np.linalg.svd(logs, full_matrices=False)[2]
    else:
        patterns = np.linalg.eigh(logs.T @ logs)[1].T[::-1]
    for rank in 2 ** np.arange(2, draws.bit_length() + 1):
        loading = logs @ patterns[:rank].T
        if np.abs(loading @ patterns[:rank] - logs).max() <= _ERROR:
            break
    firms = np.arange(len(logs))
    variables = {
        "holder": (("entry",), firms),
        "cell": (("entry",), 0 * firms),
        "exposure": (("entry",), np.exp(centre.astype(float))),
        "cell_rate": (("sample", "cells"), np.ones((draws, 1))),
        "loading": (("policy_id", "way"), loading),
        "pattern": (("way", "sample"), patterns[:rank]),
    }
    return xr.Dataset(variables | claims, holders)
