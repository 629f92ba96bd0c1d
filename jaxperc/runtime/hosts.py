"""Make sure that hosts which share a run were given the same work.

Each host reads the input for itself and computes a part of the result. Hosts with different input
would combine parts that do not belong together, or wait for each other without end. So at set
points each describes what it has, and all compare the SHA-256 digests of those descriptions. If any
differ, every host raises the same `InputError`.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxperc.messages import InputError, listing

Agree = Callable[[str, Callable[[], str]], None]
"""(what is compared, how to describe it). One host alone describes nothing."""


class _Disagreement(InputError):
    """Raised on every host at once, so none is left to be told."""


def _compare(what: str, description: str) -> None:
    digest = np.frombuffer(hashlib.sha256(description.encode()).digest(), np.uint8)
    digests = multihost_utils.process_allgather(digest)
    if (others := np.flatnonzero((digests != digests[0]).any(1))).size:
        raise _Disagreement(
            f"Process {listing(others)} and process 0 differ in {what}, or one of them refused "
            "its input. Give every host the same book, fit, flags and release of jaxperc."
        )


@contextlib.contextmanager
def agreement() -> Iterator[Agree]:
    """All hosts compare in step. One that refuses its input says so, so that none waits for it."""
    if jax.process_count() == 1:
        yield lambda what, describe: None
        return
    try:
        yield lambda what, describe: _compare(what, describe())
    except _Disagreement:
        raise
    except InputError:
        with contextlib.suppress(_Disagreement):
            _compare("input", "refused")
        raise
    _compare("how the run ended", "done")
