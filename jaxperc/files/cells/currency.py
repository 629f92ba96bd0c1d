"""Tell the currency of each amount, and convert it to that of the results.

A *mark* is whatever names a currency in a file: an ISO code, a word, or a sign. Some signs, such as
$ and kr, are shared by several currencies. A rate is what one unit is worth in the currency of the
results, so an amount is converted by multiplying. Rates come only from the user.

The user need not name the currency of the results: it is the one currency in the files that has no
rate. An `Exchange` learns it while the tables are read, so each reader takes an `Exchange` and
returns the next.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping

from jaxperc.files.cells.numbers import CURRENCY, read_number
from jaxperc.messages import InputError, notice

_NAMES = {
    **{"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "STERLING": "GBP", "YEN": "JPY"},
    **{"US$": "USD", "C$": "CAD", "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "NZ$": "NZD"},
    **{"HK$": "HKD", "S$": "SGD", "R$": "BRL", "₹": "INR", "₩": "KRW", "₽": "RUB", "₺": "TRY"},
    **{"ZŁ": "PLN", "KČ": "CZK", "RMB": "CNY", "￥": "¥", "KR.": "KR", "US DOLLAR": "USD"},
}
_SHARED = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "MXN", "TWD", "ARS", "CLP", "COP"),
    "¥": ("JPY", "CNY"),
    "KR": ("KR", "SEK", "NOK", "DKK", "ISK"),
}
"""Signs that several currencies use. With nothing else to go by, the first is meant."""


def spelled(text: str) -> str:
    """A currency's ISO code, or a shared sign. The error's text is the remedy alone."""
    typed = text.strip().upper()
    word = _NAMES.get(typed, typed)
    is_code = len(word) == 3 and word.isascii() and word.isalpha()
    if word not in _SHARED and not is_code:
        raise InputError("give a currency's three letters, such as USD")
    return word


def is_currency(text: str) -> bool:
    """Whether a text is a sign, a code or a name that can be nothing but a currency."""
    return bool(CURRENCY.fullmatch(text)) or text.upper() in _NAMES


def agreed(marks: set[str]) -> str | None:
    """The one currency that some codes and signs can all mean, if there is one."""
    for candidate in sorted(marks, key=lambda mark: mark in _SHARED):  # codes before signs
        if all(mark == candidate or candidate in _SHARED.get(mark, ()) for mark in marks):
            return candidate
    return None


@dataclasses.dataclass(frozen=True, eq=False)
class Exchange(Mapping[str, float]):
    """The user's rates by currency code, with the currencies that have been met so far.

    One job hands it from each table to the next, so that they cannot differ in their currency.
    """

    rates: Mapping[str, float]
    home: str | None = None
    """The currency of the results: the one currency met that has no rate."""
    home_source: str = ""
    """The table in which that was first met."""
    met: frozenset[str] = frozenset()

    def __getitem__(self, code: str) -> float:
        return self.rates[code]

    def __iter__(self) -> Iterator[str]:
        return iter(self.rates)

    def __len__(self) -> int:
        return len(self.rates)

    def code(self, mark: str) -> str:
        """A mark's ISO code. A bare $ is the US dollar, and ¥ or kr the one that has been named."""
        members = _SHARED.get(mark, (mark,))
        named = [code for code in members if code in self or code == self.home]
        return named[0] if len(named) == 1 and mark != "$" else members[0]

    def meet(self, code: str, source: str) -> "Exchange":
        """The exchange once the table ``source`` has shown an amount in this currency.

        The user is told of each currency once. A second one with no rate raises an `InputError`.
        """
        if code in self.met:
            return self
        met = self.met | {code}
        if code in self:
            notice(f"Amounts in {code} are converted at {self[code]:.10g}.")
            return dataclasses.replace(self, met=met)
        if self.home is not None:
            first_source = "" if source == self.home_source else f" {self.home_source}"
            raise InputError(
                f"{source} has amounts in {code}, and{first_source} in {self.home}. All but "
                f"one currency need a rate: give --exchange {code}=RATE, the worth of one {code} "
                f"in {self.home}."
            )
        notice(f"The results are in {code}.")
        return Exchange(self.rates, code, source, met)

    def rate(self, code: str) -> float:
        """What one unit of a currency that has been met is worth in that of the results."""
        return 1.0 if code == self.home else self[code]


def read_exchange(given_rates: Mapping[str, float | str]) -> Exchange:
    """Check the user's ``exchange`` choices. No currency has been met yet."""
    rates = {}
    for name, given in given_rates.items():
        number = read_number(given if isinstance(given, str) else f"{given:.17e}")
        rate = None if number.ambiguous and "," in str(given) else number.value(None)
        try:
            if rate is None or not 0 < rate < math.inf:
                raise InputError("give what one unit is worth, as in JPY=0.00625")
            mark = spelled(name)
        except InputError as error:
            raise InputError(f"--exchange {name}={given}: {error}.") from None
        rates[_SHARED.get(mark, [mark])[0]] = rate
    return Exchange(rates)
