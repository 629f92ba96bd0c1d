"""The readers of one number and one date."""

import datetime as dt
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxperc.files.cells.dates import read_date, years_between
from jaxperc.files.cells.numbers import read_number

DATES = st.dates(dt.date(1971, 1, 1), dt.date(2068, 12, 31))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("12.500,50 €", 12500.5),
        (" $12,500.50 ", 12500.5),
        ("30%", 0.3),
        ("1.00E+05", 1e5),
        ("3.0", 3),
        ("(500)", -500),
        ("($1,500.00)", -1500),
        ("Unlimited", math.inf),
        ("1\u202f250,5", 1250.5),
        ("CHF 1'250.50", 1250.5),
        ("12,34,567.5", 1234567.5),
        ("0,250", 0.25),
        ("1,5E-3", 0.0015),
        ("500-", -500),
        ("$2.5MM", 2.5e6),
        ("25k", 25e3),
        ("1,5 Mio. €", 1.5e6),
        ("(USD 0.1bn)", -1e8),
        ("1.250.000", 1.25e6),
    ],
)
def test_numbers(text, value):
    assert not read_number(text).ambiguous and read_number(text).value(None) == value


@pytest.mark.parametrize(
    "text",
    [
        "high",
        "1,2,3",
        "5kk",
        "1M/2M",
        "1-2",
        "1e999",
        "$5 €",
        "12 34",
        "--5",
        "(-5)",
        "1$2",
        "#REF!",
        "٣",
    ],
)
def test_not_numbers(text):
    assert read_number(text).value(None) is None


@given(
    st.integers(-(10**12), 10**12),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "${}", "{} €", " EUR {} "]),
)
def test_any_written_amount_reads_back(cents, marks, form):
    digits = f"{abs(cents) / 100:,.2f}".translate(str.maketrans(",.", marks))
    number = read_number(("({})" if cents < 0 else "{}").format(form.format(digits)))
    assert number.value(marks[1]) == cents / 100 and number.mark == marks[1]


@given(st.integers(1000, 999_999), st.sampled_from(",."))
def test_one_separator_before_three_digits_is_never_guessed(value, mark):
    assert read_number(f"{value:,}".replace(",", mark)).ambiguous


@given(st.text("0123456789.,-+()%$€eE /:TJanuary'", max_size=12))
def test_no_text_crashes_a_reader(text):
    assert read_number(text).value(None) is None or isinstance(read_number(text).value(None), float)
    assert read_date(text).value(None) is None or 1900 <= read_date(text).value(None).year < 2200


@given(
    DATES,
    st.sampled_from(
        ["%Y-%m-%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT00:00:00", "%d %B %Y"]
    ),
)
def test_plain_dates_read_back(date, form):
    assert read_date(date.strftime(form)) == (date, date)
    assert read_date(str((date - dt.date(1899, 12, 30)).days)) == (date, date)


@given(DATES, st.sampled_from("/.-"))
def test_day_and_month_order_is_proved_or_asked(date, mark):
    first, second = (
        read_date(date.strftime(form.replace("/", mark))) for form in ("%d/%m/%Y", "%m/%d/%Y")
    )
    assert first.dmy == second.mdy == date
    assert first.ambiguous == (date.day <= 12 and date.day != date.month)


@given(DATES, st.integers(0, 3000))
def test_years_follow_days(start, days):
    assert abs(years_between(start, start + dt.timedelta(days)) - days / 365.25) < 0.006
