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
"""``agree(subject, describe)`` compares the text ``describe()`` between the hosts.

An error names the ``subject``. A host that runs alone never calls ``describe``, which may be slow.
"""


class _Disagreement(InputError):
    """The hosts differ. All raise this at once, so none need be told of it."""


def _compare(subject: str, description: str) -> None:
    """Wait for every host's description, and raise if any differs from that of host 0."""
    digest = np.frombuffer(hashlib.sha256(description.encode()).digest(), np.uint8)
    digests = multihost_utils.process_allgather(digest)
    differing = np.flatnonzero((digests != digests[0]).any(1))
    if differing.size:
        raise _Disagreement(
            f"Process {listing(differing)} and process 0 differ in {subject}, or one of them "
            "refused its input. Give every host the same book, fit, flags and release of jaxperc."
        )


@contextlib.contextmanager
def agreement() -> Iterator[Agree]:
    """Yield the function with which hosts compare their work. All must call it in the same order.

    A host that raises an `InputError` still takes part in the next comparison, so that the others
    stop too and do not wait for it. A last comparison at the end of the block makes sure that there
    always is a next one.
    """
    if jax.process_count() == 1:
        yield lambda subject, describe: None
        return
    try:
        yield lambda subject, describe: _compare(subject, describe())
    except _Disagreement:
        raise
    except InputError:
        with contextlib.suppress(_Disagreement):
            _compare("input", "refused")
        raise
    _compare("how the run ended", "done")
