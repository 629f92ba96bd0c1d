"""Tell the currency of each amount, and convert it to that of the results.

A *mark* is whatever names a currency in a file: an ISO code, a word, or a sign. Some signs, such as
$ and kr, are shared by several currencies. A rate is what one unit is worth in the currency of the
results, so an amount is converted by multiplying. Rates come only from the user.
"""

import math
from collections.abc import Iterator, Mapping

from jaxperc.files.cells.numbers import read_number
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
    word = _NAMES.get(text.strip().upper(), text.strip().upper())
    if word not in _SHARED and not (len(word) == 3 and word.isascii() and word.isalpha()):
        raise InputError("give a currency's three letters, such as USD")
    return word


def agreed(marks: set[str]) -> str | None:
    """The one currency that some codes and signs can all mean, if there is one."""
    for mark in sorted(marks, key=lambda mark: mark in _SHARED):
        if all(other == mark or mark in _SHARED.get(other, ()) for other in marks):
            return mark
    return None


class Exchange(Mapping[str, float]):
    """The user's rates. ``home`` is the one currency met that has none: that of the results.

    All the tables of one job share an instance, so that they cannot differ in it.
    """

    def __init__(self, rates: Mapping[str, float | str]) -> None:
        self._rates: dict[str, float] = {}
        self._said: set[str] = set()
        self._home_source = ""
        self.home: str | None = None
        for name, given in rates.items():
            number = read_number(given if isinstance(given, str) else f"{given:.17e}")
            rate = None if number.ambiguous and "," in str(given) else number.value(None)
            try:
                if rate is None or not 0 < rate < math.inf:
                    raise InputError("give what one unit is worth, as in JPY=0.00625")
                self._rates[_SHARED.get(code := spelled(name), [code])[0]] = rate
            except InputError as error:
                raise InputError(f"--exchange {name}={given}: {error}.") from None

    def __getitem__(self, code: str) -> float:
        return self._rates[code]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rates)

    def __len__(self) -> int:
        return len(self._rates)

    def code(self, mark: str) -> str:
        """A bare $ is the US dollar. A yen or a crown is the one that has been named."""
        members = _SHARED.get(mark, (mark,))
        named = [code for code in members if mark != "$" and (code in self or code == self.home)]
        return named[0] if len(named) == 1 else members[0]

    def rate(self, code: str, source: str) -> float:
        if code not in self and self.home is None:
            self.home, self._home_source = code, source
        if code not in self and code != self.home:
            other = "" if source == self._home_source else f" {self._home_source}"
            raise InputError(
                f"{source} has amounts in {code}, and{other} in {self.home}. All but "
                f"one currency need a rate: give --exchange {code}=RATE, the worth of one {code} "
                f"in {self.home}."
            )
        if code not in self._said:
            self._said.add(code)
            rated = f"Amounts in {code} are converted at {self.get(code, 1):.10g}."
            notice(rated if code in self else f"The results are in {code}.")
        return self.get(code, 1.0)
