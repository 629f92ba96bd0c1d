"""Questions: what a command asks where its default could give a wrong number.

A reader calls `ask` or `confirm` and goes on with its best guess, so that one run finds every
question. `answered` raises them together, before anything is computed or written. Each question
spells out the flags that answer it, and a ``--config`` file keeps those.
"""

import contextlib
import contextvars
import functools
import re
import shlex
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

from jaxperc.config import with_config
from jaxperc.messages import InputError, listing, notice

P = ParamSpec("P")
T = TypeVar("T")

TOPICS = (
    "annual-sublimits",
    "extrapolation",
    "formats",
    "hidden-rows",
    "hindsight",
    "keys",
    "labels",
    "new-levels",
    "notes",
    "overlaps",
    "short-rows",
    "totals",
    "unconverged",
    "values",
)
"""What ``--accept`` takes: the doubts that no other flag can settle."""


class _Open(NamedTuple):
    questions: list[str]
    accepted: frozenset[str]


_OPEN: contextvars.ContextVar[_Open | None] = contextvars.ContextVar("questions", default=None)


def flag(name: str, *values: str) -> str:
    """A flag for each value, quoted so that it can be pasted into a shell.

    >>> print(flag("ignore", "Broker", "Signed %", "Limit ($000)"))
    --ignore Broker --ignore "Signed %" --ignore 'Limit ($000)'
    """

    def quoted(text: str) -> str:
        if re.search(r'[$`"\\!]', text):
            return shlex.quote(text)
        return text if re.fullmatch(r"\w[\w=:+-]*", text) else f'"{text}"'

    return " ".join(f"--{name} {quoted(value)}" for value in values)


def ask(question: str) -> None:
    """Keep a question for `answered`. Outside a function that is `asking`, raise it now."""
    pending = _OPEN.get()
    if pending is None:
        raise InputError(question)
    if question not in pending.questions:
        pending.questions.append(question)


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Raise each question where it arises, for a caller that can do without the answer."""
    token = _OPEN.set(None)
    try:
        yield
    finally:
        _OPEN.reset(token)


def is_accepted(topic: str) -> bool:
    assert topic in TOPICS
    pending = _OPEN.get()
    return pending is not None and topic in pending.accepted


def confirm(topic: str, doubt: str, remedy: str = "") -> None:
    """Ask about a ``doubt``, or only note it if the user has accepted its ``topic``."""
    if is_accepted(topic):
        notice(doubt)
    else:
        ask(" ".join(filter(None, [doubt, remedy, f"If that is right, give --accept {topic}."])))


def is_asking() -> bool:
    pending = _OPEN.get()
    return pending is not None and bool(pending.questions)


def answered() -> None:
    """Stop here if there is a question."""
    if is_asking():
        raise InputError([])  # `asking` adds the questions


def _accepted(given: Any) -> frozenset[str]:
    text = given if isinstance(given, str) else ",".join(given or ())
    topics = frozenset(text.replace(",", " ").split())
    if not topics <= {*TOPICS}:
        raise InputError(f"--accept {min(topics - {*TOPICS})}: use {listing(TOPICS, 20)}.")
    return topics


def asking(command: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a public function that reads tables. It takes ``accept``, and the ``config`` of a
    ``command``, and its questions come in one `InputError`, ahead of any other problems."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
            options = with_config(function, command, keywords)
            pending = _Open([], _accepted(options.get("accept")))
            token = _OPEN.set(pending)
            try:
                result = function(*arguments, **options)
                answered()
            except InputError as error:
                if not pending.questions:
                    raise
                count = len(pending.questions) + error.count
                raise InputError([*pending.questions, *error.problems], count) from None
            finally:
                _OPEN.reset(token)
            return result

        return wrapper

    return decorate
