"""Match a table's headers to our names: any case or spacing, usual synonyms, and no near miss."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxperc.files.numbers import CURRENCY
from jaxperc.files.options import Reading
from jaxperc.messages import InputError, notice, warn

Schema = Mapping[str, str]
"""Our names for a table's columns, each with its kind: key, text, number, law, date or flag."""

_KEYS = {"policy_id": "key", "period": "key"}
_NUMBERS = (
    "rate p q offspring_mean offspring_var radius cost_mean cost_sd exposure deductible limit "
    "aggregate_deductible aggregate_limit share frailty total_loss"
)
POLICIES: Schema = {
    **_KEYS,
    **dict.fromkeys(_NUMBERS.split(), "number"),
    **{"offspring": "law", "source_depth": "law", "segment": "key", "root": "key"},
    **{"cost_family": "text", "network": "text", "start_date": "date", "end_date": "date"},
}
CLAIMS: Schema = {
    **_KEYS,
    **dict.fromkeys(("loss", "paid", "devices", "source_depth"), "number"),
    "open": "flag",
}
DEVICES: Schema = {
    **{"device": "key", "parent": "key"},
    **dict.fromkeys(("p", "q", "cost_mean", "cost_sd", "source_weight"), "number"),
}

_SYNONYMS = {
    "policy_id": "policy policynumber policyno policynum policynr policyref policyreference",
    "period": "policyyear policyperiod underwritingyear uwyear year",
    "rate": "lambda λ attackrate attacksperyear",
    "p": "pdown",
    "q": "pup qup",
    "offspring_mean": "mu μ meanoffspring meanchildren childrenmean",
    "offspring_var": "sigma2 σ2 sigmasquared offspringvariance childrenvariance",
    "radius": "treeradius networkradius",
    "cost_mean": "meancost averagecost avgcost costperdevice",
    "cost_sd": "sdcost coststd coststdev coststddev coststandarddeviation",
    "cost_family": "costdistribution",
    "exposure": "exposureyears yearsofcover",
    "deductible": "excess retention policydeductible perclaimdeductible occurrencedeductible",
    "limit": "policylimit perclaimlimit occurrencelimit peroccurrencelimit limitofindemnity",
    "aggregate_deductible": "aggdeductible aggded annualaggregatedeductible aad",
    "aggregate_limit": "agglimit annualaggregatelimit",
    "share": "insurershare ourshare",
    "segment": "ratingclass riskclass",
    "start_date": "start inception inceptiondate effectivedate policystart",
    "end_date": "end expiry expirydate expirationdate policyend",
    "loss": "grounduploss groundup lossamount",
    "paid": "paidamount amountpaid paidloss payment",
    "devices": "deviceshit devicecount affecteddevices",
    "open": "isopen lowerbound",
    "device": "deviceid devicename node host hostname",
    "parent": "parentid parentdevice",
}
# These could mean our column or something else, so they are only pointed out.
_MAYBE = {
    "deductible": "ded deduct sir attachment",
    "limit": "lim suminsured",
    "exposure": "t term duration",
    "share": "coinsurance quotashare",
    "source_depth": "depth",
    "open": "status claimstatus",
}
_WORDS = ("deductible", "limit", "exposure")
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


class Match(NamedTuple):
    places: dict[str, int]
    percent: set[str]
    """The columns whose header says that their numbers are percentages."""


def fold(header: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def _spellings(schema: Schema) -> dict[str, str]:
    return {
        spelling: name
        for name in schema
        for spelling in (fold(name), *_SYNONYMS.get(name, "").split())
    }


def _stem(header: str) -> str:
    """A header without a unit that changes nothing: a currency, a percent sign or years."""
    header = CURRENCY.sub("", header.replace("_", " "))
    return fold(re.sub(r"[(\[]\s*(in\s*)?(%|years?|yrs)?\s*[)\]]", "", header, flags=re.I))


def recognised(cells: Sequence[str | None], schema: Schema, reading: Reading) -> int:
    """How many cells of a row look like headers."""
    known = (
        _spellings(schema).keys() | {fold(h) for h in reading.get("columns", {}).values()} | {"r"}
    )
    return len({_stem(cell) for cell in cells if cell and len(cell) < 200} & known - {""})


def _paper_letters(
    headers: Sequence[str], free: set[int], taken: set[str]
) -> dict[int, str | None]:
    """The paper's R is the radius and its r the source depth, unless the case is in doubt."""
    letters = {at: headers[at].strip() for at in free if fold(headers[at]) == "r"}
    names: dict[int, str | None] = {}
    for at, letter in letters.items():
        twins = list(letters.values()).count(letter) > 1
        if letter == "R":
            names[at] = None if twins or "radius" in taken else "radius"
        else:
            sure = "R" in letters.values() or "radius" in taken
            names[at] = (
                "source_depth" if sure and not twins and "source_depth" not in taken else None
            )
    return names


def match_headers(source: str, headers: Sequence[str], schema: Schema, reading: Reading) -> Match:
    spellings, problems = _spellings(schema), []
    ignored = {fold(header) for header in reading.get("ignore", ())}
    free = {at for at, header in enumerate(headers) if header and fold(header) not in ignored}
    claims: dict[str, list[int]] = {}
    for name, wanted in reading.get("columns", {}).items():
        same = [at for at, header in enumerate(headers) if header.strip() == wanted.strip()]
        found = same or [at for at, header in enumerate(headers) if fold(header) == fold(wanted)]
        if name in schema and found:
            claims[name] = found
        free -= set(found)
    chosen = set(claims)
    for exact in (True, False):
        settled = set(claims) if not exact and "period" in claims else set()
        for at in sorted(free):
            name = spellings.get(_stem(headers[at]), "")
            if name and exact == (fold(name) == _stem(headers[at])):
                free.discard(at)
                if name not in chosen and not (name == "period" and name in settled):
                    claims.setdefault(name, []).append(at)
    if "source_depth" in schema:
        taken = set(claims) | ({"radius"} if "radius" not in schema else set())
        for at, letter in _paper_letters(headers, free, taken).items():
            free.discard(at)
            if letter is None:
                problems.append(
                    f"{source}, column {headers[at]!r}: this may be the radius R or the "
                    "source depth "
                    f"r. Say which with --column radius={headers[at]} or --column "
                    f"source_depth={headers[at]}, or rename it."
                )
            elif letter in schema:
                claims[letter] = [at]
    for name, places in claims.items():
        if len(places) > 1:
            both = " and ".join(f"{headers[at]!r} (column {at + 1})" for at in places[:4])
            problems.append(
                f"{source}: {both} both mean {name}. Choose with --column {name}=HEADER, or "
                "remove one."
            )
        elif name not in chosen and fold(name) != _stem(headers[places[0]]):
            notice(f"{source}: reading column {headers[places[0]]!r} as {name}.")
    absent = {spelling: name for spelling, name in spellings.items() if name not in claims}
    problems += [text for at in sorted(free) if (text := _near_miss(source, headers[at], absent))]
    if problems:
        raise InputError(problems)
    found_at = {name: places[0] for name, places in claims.items()}
    return Match(found_at, {name for name, at in found_at.items() if "%" in headers[at]})


def _near_miss(source: str, header: str, absent: dict[str, str]) -> str | None:
    """The problem with a header that is nearly ours. One that only might be gets a warning."""
    stem = _stem(header[:200])
    own = [
        spelling
        for spelling, name in absent.items()
        if len(spelling) > 3 and spelling == fold(name)
    ]
    close = difflib.get_close_matches(stem, own, 1, 0.8)
    name = absent.get(fold(_UNIT.sub("", header[:200]))) or (absent[close[0]] if close else None)
    remedy = f'Use it with --column "{{}}={header}", or leave it out with --ignore "{header}".'
    if name is not None and stem != "date":
        return (
            f"{source}, column {header!r}: this is nearly {name}, and ignoring it could "
            "change the result. "
        ) + remedy.replace("{}", name, 1)
    for name in set(absent.values()):
        inside = name in _WORDS and name in stem
        swapped = len(stem) > 3 and sorted(stem) == sorted(fold(name))
        if inside or swapped or stem in _MAYBE.get(name, "").split():
            say = notice if name == "open" else warn
            say(
                f"{source}: column {header!r} is not read, but may mean {name}. "
                + remedy.replace("{}", name, 1)
            )
    return None
