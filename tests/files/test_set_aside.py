"""What a schedule says beside its cells is honoured or asked about."""

import datetime as dt

import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, price, read_risk
from jaxperc.inference import observe

TREE = {"offspring_mean": 3, "offspring_var": 2, "radius": 2}
SET = TREE | {"rate": 2, "p": 0.3, "q": 0.2, "cost_mean": 2e4, "cost_sd": 3e4}
TABLE = "Policy No,Retention,Limit|A,10,1000"


@pytest.mark.parametrize(
    ("above", "scales", "currency"),
    [
        ("Amounts in USD thousands", (1e3, 1e3), "USD"),
        ("Cyber schedule ($000)", (1e3, 1e3), "USD"),
        ("All figures in £'000s", (1e3, 1e3), "GBP"),
        ("in thousands of euros", (1e3, 1e3), "EUR"),
        ('"(in 1,000 CHF)"', (1e3, 1e3), "CHF"),
        ("Angaben in TEUR", (1e3, 1e3), "EUR"),
        ("Units:,USD m", (1e6, 1e6), "USD"),
        ("Amounts x 1000", (1e3, 1e3), None),
        ("Amounts in thousands unless otherwise stated", (1e3, 1e3), None),
        ("Limits in thousands", (1, 1e3), None),
        ("Limits and retentions in millions", (1e6, 1e6), None),
        ("Montants en milliers d'euros", (1e3, 1e3), "EUR"),
        ("All amounts in Canadian dollars", (1, 1), "CAD"),
        (",USD 000s,USD m", (1e3, 1e6), "USD"),
        (",EUR,EUR 000", (1, 1e3), "EUR"),
        ("Currency:,CAD", (1, 1), "CAD"),
        ("Revenue in millions", (1, 1), None),
        ("Thousand Oaks Insurance: limits up to $5 million", (1, 1), None),
        ('"Our policies over USD 250,000 at 2025-01-01 00:00:00.000"', (1, 1), None),
        ("Prepared by K M Smith in March", (1, 1), None),
    ],
)
def test_a_title_or_a_row_of_units(understood, above, scales, currency):
    found = understood(f"{above}|{TABLE}").policies
    assert (found["deductible"], found["limit"]) == ([10 * scales[0]], [1000 * scales[1]])
    assert found.get("currency", [None]) == [currency]


@pytest.mark.parametrize(
    "text",
    [
        "schedules/units_title.csv",
        "Policy No,Retention,Limit|,$000,$000|A,10,1000|B,25,2000",
        f"{TABLE}|B,25,2000|Note: amounts in thousands",
        f"{TABLE}|B,25,2000|Total,35,3000||* All amounts are in USD 000s",
        "In thousands|Policy No,Retention,Limit ($m)|A,10,1|B,25k,2",
    ],
)
def test_units_count_wherever_they_stand(understood, text):
    found = understood(text).policies
    assert (found["deductible"], found["limit"]) == ([1e4, 25e3], [1e6, 2e6])


@pytest.mark.parametrize(
    "above",
    [
        '"In thousands, except retentions"',
        "Retentions in thousands; limits in millions",
        '"Amounts in thousands, retentions in dollars"',
        "Deductibles in thousands",
        "Schedule of limits (USD 000s)",
        "In thousands|In millions",
        ",,USD 000s",
        "Amounts rounded to the nearest thousand",
        "Record counts in thousands",
        "Amounts in USD (not thousands)",
    ],
)
def test_a_unit_with_two_readings_is_asked_about(understood, above):
    with pytest.raises(InputError, match=r"row 1 says .* --scale deductible=1 "):
        understood(f"{above}|{TABLE}")
    found = understood(f"{above}|{TABLE}", scale={"deductible": 1, "limit": 1000}).policies
    assert (found["deductible"], found["limit"]) == ([10], [1e6])


@pytest.mark.parametrize(
    "above", ["Limits are net of reinsurance", "Amounts are for the whole slip", "Scale: 1000"]
)
def test_a_remark_that_is_not_understood_is_asked_about(understood, above):
    understood(f"{above}|{TABLE}", asks="row 1 says .* not applied")


@pytest.mark.parametrize(
    ("text", "retention"),
    [
        ("Policy No,Retention*,Limit|A,10,1000||* in thousands", 1e4),
        ("Policy No,Retention,Limit,Staff*|A,10,1000,5||* in thousands", 10),
        ("Policy No,Retention,Limit,Records|,,,millions|A,10,1000,5", 10),
    ],
)
def test_one_columns_unit_is_not_anothers(understood, text, retention):
    found = understood(text, warns="'Staff.' is not written" * ("Staff" in text)).policies
    assert (found["deductible"], found["limit"]) == ([retention], [1000])


def test_a_title_scales_a_factor_of_money_and_asks_of_another(tmp_path):
    def read(factor, **options):
        return observe(path, set=TREE | {"total_loss": 0}, factors=[factor], **options).factors[0]

    path = tmp_path / "book.csv"
    path.write_text("Amounts in thousands\nPolicy No,Revenue,Sales\nA,1,1\nB,3,3\n")
    assert read("rate=Revenue").high == 3000
    with pytest.raises(InputError, match="--scale Sales=1"):
        read("rate=Sales", ignore=["Revenue"])
    assert read("rate=Sales", ignore=["Revenue"], scale={"Sales": 1000}).high == 3000


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Limit (Our Share),Share|250,25%", {}),
        ("Our Limit,Share|250,25%", {}),
        ("Limit (100%),Limit (our line),Share|1000,250,25%", {}),
        ("Limit,Share|250,25%", {"basis": {"limit": "share"}}),
        (
            "Cover (our share),Share|250,25%",
            {"columns": {"limit": "Cover (our share)"}, "basis": {"limit": "share"}},
        ),
        (",Our share|Share,Limit|25%,250", {}),
        ("Limit at 100%,Share|1000,25%", {}),
        ("Primary,Excess Layer,Share|400,600,25%", {"columns": {"limit": "Primary+Excess Layer"}}),
    ],
)
def test_a_limit_is_taken_at_100_percent(understood, text, options):
    assert understood(text, **options).policies["limit"] == [1000]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Policy No,Our Limit|A,250", {}, "--set share="),
        ("All amounts at our share|Limit,Share|250,25%", {}, "--basis limit=share"),
        ("Attachment (FGU),Retention|500,10", {}, "--basis attachment=100%"),
        (TABLE, {"basis": {"limit": "annual"}}, "only an aggregate"),
        (TABLE, {"basis": {"limit": "half"}}, "use one of"),
        (TABLE, {"basis": {"attachment": "100%"}}, "no column was read"),
        (TABLE, {"columns": {"limit": "Limit+Limit"}}, "only different columns"),
        (TABLE, {"columns": {"limit": "Limit+Other"}}, "no header"),
        (TABLE, {"status": ["quoted"]}, "needs a column"),
        ("Policy No,Status|A,Bound", {"status": ["qoted"]}, "a status that"),
    ],
)
def test_refusals_name_the_flag(understood, text, options, words):
    with pytest.raises(InputError, match=words):
        understood(text, **options)


def test_a_header_with_a_plus_comes_before_a_sum(understood):
    found = understood("A,B,a+b|1,2,700", columns={"limit": "A+B"})
    assert found.policies["limit"] == [700]


def test_an_annual_aggregate_is_that_of_yearly_rows(cases):
    yearly = {"policy_id": list("AAA"), "period": [1, 2, 3], "aggregate_limit": [1e5] * 3}
    path, job = cases / "schedules/annual_aggregate_3y.csv", {"set": SET}
    found, wanted = price(path, **job), price(yearly, **job)
    assert found.table["year"].to_list() == ["1", "2", "3"]
    assert_allclose(found.table["premium"], wanted.table["premium"], 1e-9)
    assert_allclose(found.total.loss_sd, wanted.total.loss_sd, 1e-9)
    whole = price(path, basis={"aggregate_limit": "term"}, **job).total.loss_mean
    assert whole < 1e5 < wanted.total.loss_mean
    assert read_risk(path, **job).exposure == 1


@pytest.mark.slow
def test_the_years_of_a_policy_meet_the_events_of_their_own_time():
    job = {"set": SET, "events": {"event": ["worm"], "rate": [0.3], "hit_chance": [0.5]}}
    starts = ["2025-01-01", "2026-01-01", "2026-01-01"]
    rows = {"policy_id": list("AAB"), "start_date": starts, "exposure": [1, 1, 1]}
    rows |= {"period": [1, 2, 1], "aggregate_limit": [1e5] * 3, "fixed_expense": [50, 50, 7]}
    long = {"policy_id": list("AB"), "start_date": starts[:2], "exposure": [2, 1]}
    long |= {"Aggregate Limit p.a.": [1e5] * 2, "fixed_expense": [100, 7]}
    found, wanted = price(long, **job).total, price(rows, **job).total
    assert_allclose([found.loss_sd, found.gross_premium], [wanted.loss_sd, wanted.gross_premium])


def test_aggregates_on_two_bases_are_refused():
    book = {"exposure": [2], "Annual Aggregate": [1e5], "aggregate_deductible": [10]}
    with pytest.raises(InputError, match="--basis aggregate_deductible=annual"):
        price(book, set=SET)


STATUSES = "Policy No,Status|A,In Force|B,Quoted|C,Cancelled|D,Declined|E,"


@pytest.mark.parametrize(
    ("text", "status", "kept", "asks"),
    [
        ("schedules/oed_status.csv", (), "1", None),
        ("schedules/oed_status.csv", ["Q", "cancelled"], "124", None),
        ("schedules/oed_status.csv", "all", "1234", None),
        (STATUSES, (), "ACE", "rows 4: .*whole term"),
        (STATUSES, "bound", "AE", None),
        (STATUSES, "quoted,cancelled", "ABCE", None),
        ("Policy No,Status|A,Quote|B,Quote", (), "AB", None),
        ("Policy No,Policy Status|A,X9|B,Bound", (), "AB", "'X9'"),
    ],
)
def test_the_bound_policies_are_the_book(understood, text, status, kept, asks):
    assert understood(text, status=status, asks=asks).policies["policy_id"] == list(kept)


def test_two_headers_do_not_make_a_schedule_oed(understood, cases):
    text = (cases / "schedules/not_oed.csv").read_text().strip().replace("\n", "|")
    for written in (text, text.replace("Acc Number,Pol Number", "AccNumber,PolNumber")):
        found = understood(written).policies
        assert (found["limit"], found["deductible"]) == ([10000], [5000])
        assert_allclose(found["exposure"], 181 / 365)


def test_revenue_is_in_its_own_currency(cases):
    options = {"set": TREE | {"total_loss": 0}, "exchange": {"JPY": 0.00625}}
    data = observe(cases / "schedules/oed_revenue.csv", factors="rate=AnnualRevenue", **options)
    assert_allclose(data.factors[0].numbers(data.policies), [5e6, 5e6, 2e7, 5e6])


def test_other_perils_and_coverages_are_refused_by_name(understood):
    with pytest.raises(InputError, match=r"(?s)row 3: .*'WW1'.*row 4: .*'ENO'"):
        understood("schedules/oed_peril.csv")


def test_a_renewal_does_not_break_a_stack(understood, cases):
    text = (cases / "schedules/oed_stack.csv").read_text().strip().replace("\n", "|")
    for name in ("S2", "S0", "S1", ""):
        assert understood(text.replace("S2", name)).policies["tower_key"] == ["1", "1", "3"]


def test_claims_join_by_account_and_policy(understood):
    found = understood("schedules/oed_reused.csv", "schedules/oed_reused_claims.csv").claims
    assert (found["policy_id"], found["incurred"]) == (["A1/1", "A2/1"], [2000, 4000])


def test_na_and_none_are_words_among_words(cases):
    path, options = cases / "schedules/na_book.csv", {"set": TREE | {"total_loss": 0}}
    region, vendor = observe(path, factors=["rate=Region", "rate=EDR"], **options).factors
    assert region.levels == ("(blank)", "EU", "NA") and "None" in vendor.levels
    answers = observe({"MFA": ["yes", "no", "NA"]}, factors="rate=MFA", **options).factors[0]
    assert answers.levels == ("(blank)", "no", "yes")
    found = price(path, events=cases / "schedules/na_events.csv", set=SET)
    assert found.events["firms"].to_list() == [2]


def test_a_fit_that_knew_none_as_a_blank_prices_it_so():
    options = {"set": TREE | {"total_loss": 0}, "factors": "rate=EDR"}
    (old,) = observe({"EDR": ["Vendor", None]}, **options).factors
    codes, levels = old.codes(observe({"EDR": ["None", "Vendor"]}, **options).policies)
    assert [levels[code] for code in codes] == ["(blank)", "Vendor"]


def test_codes_as_a_factor_are_pointed_to_class(cases):
    options = {"set": TREE | {"total_loss": 0}, "factors": "rate=NAICS"}
    with pytest.raises(InputError, match=r"class\(NAICS\)"):
        observe(cases / "schedules/naics2.csv", **options)


@pytest.mark.parametrize(
    "never", ["9999-12-31", "1900-01-01", "31/12/9999", "0", "00/00/0000", "99991231"]
)
def test_a_placeholder_is_no_cancellation(understood, cases, never):
    text = (cases / "schedules/cancel_9999.csv").read_text().strip().replace("\n", "|")
    assert_allclose(
        understood(text.replace("9999-12-31", never)).policies["exposure"], [1, 182 / 365]
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("schedules/expiry_2099.csv", "rows 2, column 'Expiry'.* over 7 years"),
        ("schedules/sci_key.csv", "rounded these keys"),
        ("schedules/percent_deductible.csv", "rows 2, column 'Deductible'.* less than 1"),
        ("Policy No,Limit|A, $-  ", r"limit of \$-"),
        ("Policy No,Retention,Limit|Technology,,|A,5,100", "holds only 'Technology'"),
        ("Policy No,Limit,Units|A,100,Thousands", "'Units'"),
        ("Policy No,Stage|A,Quoted", "--column policy_status=Stage"),
        ("Policy No,Total Loss|A,-|B,5", "--set total_loss=0"),
    ],
)
def test_what_can_hardly_be_meant_is_asked_about(understood, text, words):
    with pytest.raises(InputError, match=words):
        understood(text)


def test_a_table_in_millions_has_no_such_question(understood):
    assert understood("Deductible,Limit|0.05,2").policies["deductible"] == [0.05]


def test_the_accounting_dash_is_zero(understood):
    assert understood("loss_runs/totals_dash.csv").policies["total_loss"] == [0, 0, 12000, 0]


def test_typed_keys(understood):
    assert understood("schedules/period.parquet").policies["period"] == ["2025", "2026"]
    found = understood("schedules/types.parquet").policies
    assert (found["policy_id"], found["period"]) == (["120002", "7"], ["2025"] * 2)
    assert found["end_date"] == [dt.date(2025, 12, 31)] * 2


def test_a_cell_is_limited_in_characters(understood):
    assert len(understood(pl.DataFrame({"policy_id": ["é" * 32_767]})).policies["policy_id"]) == 1
    with pytest.raises(InputError, match="32,767 characters"):
        understood(pl.DataFrame({"policy_id": ["é" * 32_768]}))
