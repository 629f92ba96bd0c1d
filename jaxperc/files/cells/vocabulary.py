"""Our names for each table's columns, and the market's words for them.

A `Schema` maps each name to its kind, such as money, date or key, which decides how its cells are
read. The kind ``discrete`` is a distribution, written as pairs of a value and its probability.
The market's words are listed folded, with only letters and digits in lower case, and `headers`
matches a file against them. They come in two degrees of certainty: `SYNONYMS` and `LOOSER`.
"""

import re
from collections.abc import Iterable, Mapping

from jaxperc.files.cells.units import fold
from jaxperc.model.causes import Causes, coverage_columns, coverage_names

Schema = Mapping[str, str]
"""Our names for a table's columns, each with its kind."""
NUMERIC = ("number", "ratio", "years", "money", "amount")
"""An amount may have a suffix, as money may, but has no currency."""
AMOUNTS = ("loss", "paid", "reserve", "incurred")
"""The columns that may hold a claim's amount."""


def _schema(**kinds: str) -> Schema:
    """A schema, from the names of each kind with spaces between them."""
    return {name: kind for kind, names in kinds.items() for name in names.split()}


POLICIES = _schema(
    key="policy_id period layer tower_key segment root",
    ratio="rate p q share frailty variable_expense",
    number="offspring_mean offspring_var radius network_size claim_count",
    years="exposure",
    money="cost_mean cost_sd deductible attachment limit aggregate_deductible aggregate_limit "
    "total_loss fixed_expense",
    discrete="offspring source_depth",
    text="cost_family deductible_type network currency policy_status trigger transaction_type",
    date="start_date end_date cancellation_date retroactive_date effective_date",
)
CLAIMS = _schema(
    key="policy_id period layer claim_id acc_number port_number event",
    money="loss paid reserve incurred",
    number="devices source_depth",
    flag="open",
    text="currency",
    date="loss_date report_date transaction_date valuation_date",
)
DEVICES = _schema(key="device parent", ratio="p q source_weight", money="cost_mean cost_sd")
LINKS = _schema(key="source target", ratio="p q source_weight", money="cost_mean cost_sd")
EVENTS = _schema(
    key="event", ratio="rate p q cost_factor", discrete="hit_chance", text="column", level="value"
)
CAUSES = _schema(key="cause", ratio="weight p q cost_factor", text="coverages")
OF_A_CAUSE = _schema(text="cause")
"""What a claim or an event may have too, where there are causes."""
WRITTEN = "written_premium"
OF_A_PRICE = _schema(money=WRITTEN)
"""What a policy may have too, where it is priced. A fit has no use for it, and leaves it unread."""
# The folded cells that mean each trigger, such as "Losses Occurring" or "Claims Made Basis".
TRIGGERS = {
    "occurrence": "(occurrence|occ|lossoccurring|lossesoccurring(during)?|lod)(basis|form)?",
    "claims_made": "(claimsmade|claimmade|cm)(andreported|reported)?(basis|form)?",
}


def policy_schema(causes: Causes) -> Schema:
    """With causes, a policy may have terms for each of their coverages."""
    if not causes:
        return POLICIES
    names = coverage_columns(causes)
    terms = {name: "ratio" if name.startswith("share") else "money" for name in names}
    answers = (f"{state}_{x}" for x in coverage_names(causes) for state in ("excluded", "covered"))
    return {**POLICIES, **terms, **dict.fromkeys(answers, "flag"), "sublimit_basis": "text"}


def _qualified(qualifiers: Iterable[str], nouns: str) -> str:
    """Each noun with each qualifier before it and after it: "agglimit" and "limitagg"."""
    return " ".join(f"{x}{noun} {noun}{x}" for x in qualifiers for noun in nouns.split())


def _either_order(qualifiers: str, nouns: str) -> str:
    """Each noun alone, and with each qualifier before or after it."""
    return _qualified(["", *qualifiers.split()], nouns)


def _dates(words: str) -> str:
    """Four headers for the date of each word: "lossdate", "lossdt", "dateofloss", "dateloss"."""
    return " ".join(f"{word}date {word}dt dateof{word} date{word}" for word in words.split())


# Qualifiers of a term for each claim. AOC is "any one claim", and EEL "each and every loss".
_EACH = (
    "policy layer cyber perclaim eachclaim occurrence peroccurrence eachoccurrence occ perocc "
    "perloss eachloss perevent anyoneclaim anyoneloss aoc eel eec eachandeveryloss "
    "eachandeveryclaim amount"
)
_LIMIT = "limit limits limitofliability limitofindemnity liabilitylimit indemnitylimit"
_RETENTION = "deductible ded retention sir selfinsuredretention excess"
_YEARLY = "aggregate agg annualaggregate annualagg policyaggregate"
_SUM = "total net gross amount claim claims loss losses todate"

# The usual words for each name. Two headers that have them for the same name are a conflict.
SYNONYMS = {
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
    "deductible": _either_order(_EACH, _RETENTION),
    "deductible_type": "dedtype deductiblebasis retentiontype excesstype typeofdeductible",
    "attachment": _either_order("layer point amount", "attachment attach")
    + " layerattachmentpoint attachesat excessof xs xsof excesspoint underlying underlyinglimit "
    "underlyinglimits",
    "limit": _either_order(_EACH, _LIMIT) + " lol",
    "aggregate_deductible": _qualified(_YEARLY.split(), _RETENTION)
    + " aad annualdeductible annualretention",
    "aggregate_limit": _qualified(_YEARLY.split(), _LIMIT)
    + f" {_YEARLY} annuallimit annuallimitofliability annuallimitofindemnity aal",
    "share": _either_order("insurer our company signed layer", "share participation")
    + " signedline ourline lineshare",
    "policy_status": "polstatus",
    "claim_count": "claimscount numberofclaims",
    "segment": "ratingclass riskclass",
    "start_date": "start inception inceptiondate effectivedate policystart",
    "end_date": "end expiry expirydate expirationdate policyend",
    "cancellation_date": _dates("cancellation cancelation cancel cancelled canceled termination")
    + " cancelledon canceledon cancellationeffectivedate",
    "loss": "grounduploss groundup lossamount",
    "paid": "paidamount amountpaid paidloss payment",
    "incurred": _either_order(_SUM, "incurred") + " totalincurredloss totalnetincurred",
    "reserve": _either_order(f"{_SUM} case outstanding os open", "reserve reserves")
    + " outstanding os totaloutstanding outstandingamount outstandingloss oslr",
    "devices": "deviceshit devicecount affecteddevices",
    "open": "isopen lowerbound",
    "device": "deviceid devicename node host hostname",
    "parent": "parentid parentdevice",
    "source": "from src sourcedevice fromdevice",
    "target": "to dst destination targetdevice todevice",
    "event": "eventname eventid scenario catcode catastrophecode",
    "hit_chance": "hitprobability hitprob chanceofhit",
    "cost_factor": "costmultiplier",
    "cause": "causeofloss losscause",
    "coverages": "coverage",
    "transaction_type": "risktransactiontype transtype",
    "effective_date": "effectivedateoftransaction transactioneffectivedate endorsementdate "
    "endorsementeffectivedate",
    "retroactive_date": "retrodate retrodt retroactive prioractsdate",
}
# Words that count only where no usual word does. A name's earlier words come before its later ones.
LOOSER = {
    "policy_id": "polno polnum polnumber polid policynbr policycode contractnumber contractno "
    "certificatereference certificateref certificatenumber certificateno",
    "trigger": "coveragetrigger policytrigger covertrigger policyform form coveragebasis "
    "basisofcover coverbasis",
    "cause": "claimtype losstype incidenttype typeofloss typeofclaim peril",
    WRITTEN: "grosswrittenpremium totalgrosswrittenpremium gwp premiumwritten grosspremiumwritten "
    "writtengrosspremium boundpremium bookedpremium chargedpremium premiumcharged actualpremium "
    "grosspremium policypremium totalpremium premiumamount premium",
    "policy_status": "accstatus underwritingstatus uwstatus status",
    "acc_number": "accountnumber accountno acctnumber acctno account",
    "period": "yearofaccount yoa uwy",
    "network_size": "devices devicecount numberofdevices noofdevices endpoints endpointcount "
    "numberofendpoints",
    "fixed_expense": "fixedexpenses",
    "variable_expense": "variableexpenses variableexpenseratio",
    "report_date": _dates("report reported notification notified notice") + " reportedon "
    "dateclaimfirstadviseddateclaimmade dateclaimfirstadvised datefirstadvised dateclaimmade",
    "limit": "suminsuredamount",
    "deductible": "deductibleorexcessamount",
    "layer": "layernumber layerno layerid layernum layername",
    "share": "line writtenline linesize forlloyds",
    "currency": "policycurrency claimcurrency limitcurrency currencycode ccy curr cur "
    "originalcurrency",
    "start_date": _dates("policystart policyinception policyeffective coverstart eff incept from")
    + " riskinceptiondate effective policyinception policyeffective coverstart coverfrom "
    "periodfrom effectivefrom",
    "end_date": _dates("policyend policyexpiry policyexpiration coverend exp expire to")
    + " riskexpirydate"
    + " expiration expires policyexpiry policyexpiration coverend coverto periodto effectiveto",
    "paid": _either_order(_SUM, "paid") + " paymentamount payments transactionamount",
    "claim_id": "claimnumber claimno claimnum claimnr claimnbr claimref claimreference "
    "claimreferencenumber claim",
    "open": "claimstatus status openclosed",
    "loss_date": _dates("loss occurrence incident accident event") + " dol dateoflossfrom",
    "transaction_date": _dates("transaction trans txn payment paid movement posting"),
    "valuation_date": _dates("valuation evaluation eval asof asat snapshot")
    + " valuedasof valuedat asof asat valuation valuationmonth reportingperiodenddate "
    "reportingperiodend bordereaumonth",
}
RIVALS = {"deductible": "attachment", "limit": "aggregate_limit"}
"""What the second of two headers for a name often is."""
ANSWERS = {"yes": "yes", "y": "yes", "true": "yes", "no": "no", "n": "no", "false": "no"}
RECOVERY = re.compile("^recover|recover(y|ies|ed)$|subrog|salvage|refund|credit|^cr$")
ROUNDED = 0.51
"""By this much an amount is off, if it was rounded to whole units."""
ROUNDED_SUM = 1.5
"""By this much, amounts that were each rounded to whole units may fail to add up."""
# A part of a folded header that makes a rating factor money, or a title speak of one column.
MONEY_OR_TERM = re.compile(
    "limit|deduct|retention|excess|attach|aggregate|exposure|suminsured|premium|revenue|turnover"
    "|amount|paid|payment|reserv|incur|outstanding|expense"
)


def spellings(schema: Schema, words: Mapping[str, str] = SYNONYMS) -> dict[str, str]:
    """Folded headers, each with the name of ``schema`` that it stands for.

    The usual spellings include our own names. Other ``words``, such as `LOOSER`, do not.

    >>> spellings(POLICIES)["sir"], spellings(POLICIES)["costmean"]
    ('deductible', 'cost_mean')
    """
    by_word = {word: name for name in schema for word in words.get(name, "").split()}
    if words is SYNONYMS:
        by_word = {fold(name): name for name in schema} | by_word  # "Effective Date" is a start
    return by_word
