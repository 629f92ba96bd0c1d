"""Loss runs that split, restate or add up their amounts give each claim's ground-up loss once."""

import pytest

from jaxperc import InputError

POLICIES, LINE = "loss_runs/policies.csv", "loss_runs/policies_line.csv"
UNSTATED = {"ignore": ["Form", "Retroactive Date"]}
RENEWED = "loss_runs/policies_claims_made.csv"


@pytest.fixture
def losses(understood):
    """Ground-up, by the plain formula for policies with a retention of 5,000."""

    def call(claims, policies=POLICIES, share=1, **options):
        found = understood(policies, claims, **options).claims
        if "loss" in found:
            return found["loss"]
        return [5000 + x / share for x in found.get("incurred", found.get("paid"))]

    return call


@pytest.mark.parametrize(
    ("claims", "options"),
    [
        ("loss_runs/incurred100.csv", {}),
        ("Policy No,100% Paid,Reserve (our share)|A,20000,5000|B,8000,0", {}),
        ("All amounts at 100%|Policy No,Incurred|A,40000|B,8000", {}),
        (",100%|Policy No,Incurred|A,40000|B,8000", {}),
        ("Policy No,Incurred|A,40000|B,8000", {"basis": {"incurred": "100%"}}),
        ("Policy No,Incurred (100%),Incurred (Our Share)|A,40000,10000|B,8000,2000", {}),
        ("Policy No,Paid,Reserve|,100%,100%|A,30000,10000|B,8000,0", {}),
        (
            ",100%,,Our Share,|Policy,Paid,Reserve,Paid,Reserve|A,0,40000,0,10000|B,8000,0,2000,0",
            {},
        ),
        ("Amounts include the insured's retention|Policy No,Incurred|A,45000|B,13000", {}),
        ("Policy No,Loss (our share)|A,10000|B,2000", {}),
        ("Policy No,Paid FGU,Reserve FGU|A,5000,40000|B,13000,0", {}),
        ("Policy No,Incurred (gross of deductible)|A,45000|B,13000", {}),
        ("Policy No,Net Incurred|A,10000|B,2000", {"basis": {"incurred": "share"}}),
    ],
)
def test_each_basis(losses, claims, options):
    assert losses(claims, LINE, 0.25, **options) == [45000, 13000]


@pytest.mark.parametrize(
    ("claims", "words"),
    [
        ("Amounts are not ground up|Policy No,Incurred|A,1", "--basis incurred=share"),
        (",100%,|Policy No,Paid,Reserve|A,1,2", "--basis reserve=100%"),
        ("Policy No,Net Incurred|A,10000|B,2000", "--basis incurred=share"),
        ("Policy,Claim No,Paid Date,Paid to Date|A,1,2025-01-05,10|A,1,2025-02-05,20", "balance"),
    ],
)
def test_two_readings_are_asked_about(losses, claims, words):
    with pytest.raises(InputError, match=words):
        losses(claims, LINE)


def test_a_recovery_that_only_its_label_tells_is_asked_about(losses, advice):
    claims = "Policy,Claim No,Type,Paid|A,1,Payment,9|A,1,Recovery,3"
    answers = advice(POLICIES, claims, claim_rows="sum")
    assert [losses(claims, claim_rows="sum", **x) for x in answers] == [[5006], [5012]]


def test_ground_up_is_loss_whatever_the_flag_calls_it(losses):
    for columns in ({}, {"incurred": "Incurred (From Ground Up)"}):
        assert losses("loss_runs/ground_up.csv", columns=columns) == [30000, 8000]


@pytest.mark.parametrize(
    ("claims", "added", "left_out"),
    [
        ("loss_runs/bordereau.csv", [36000, 45000], [27000, 15000]),
        ("loss_runs/loss_defense.csv", [19100, 17100], [6000, 5000]),
        ("workbooks/two_row.xlsx", [35000, 17500], [15000, 5500]),
        (
            ",Paid,,Reserve,|Policy No,Indemnity,Expense,Indemnity,Expense|A,1,20,300,4000",
            [9321],
            [5301],
        ),
        ("Policy No,Incurred,Legal Fees,Adjuster Fees,ALAE|A,700,20,30,50", [5750], [5700]),
        (
            "Policy No,Paid,Reserve,Incurred,Fees Paid,Fees Reserve|A,10,20,30,100,200",
            [5330],
            [5030],
        ),
    ],
)
def test_expenses_wait_for_the_users_word(losses, advice, claims, added, left_out):
    adding, leaving = advice(POLICIES, claims)
    assert losses(claims, **leaving) == left_out
    assert losses(claims, **adding) == added


def test_a_total_that_holds_its_expenses_needs_no_word(losses):
    claims = "Policy No,Indemnity Paid,Expense Paid,Indemnity Reserve,Expense Reserve,Incurred"
    assert losses(claims + "|A,1,20,300,4000,4321") == [9321]


def test_any_unread_column_of_amounts_is_asked_about(losses, advice):
    claims = "Policy No,Incurred,Ransom,Zip,Notes|A,30000,25000,90210,none"
    assert [losses(claims, **x) for x in advice(POLICIES, claims)] == [[60000], [10000], [35000]]


def test_a_movement_is_not_taken_for_a_balance(losses):
    options = {"columns": {"paid": "Paid this month - Indemnity"}, "ignore_rest": True}
    with pytest.raises(InputError, match="this is a movement"):
        losses("loss_runs/bordereau.csv", **options)
    assert losses("loss_runs/bordereau.csv", claim_rows="sum", **options)[0] == 23000


@pytest.mark.parametrize("rule", [None, "sum", "latest"])
def test_a_claims_subtotal_counts_once(losses, rule):
    found = losses("loss_runs/category_rows.csv", claim_rows=rule, ignore=["Recovered"])
    assert found == [6500, 5700]


@pytest.mark.parametrize(
    ("rows", "wanted", "asks"),
    [
        (
            "A,1,x,100|A,2,x,200|A,,Policy Total,300|B,3,x,50|B,,Policy Total,50",
            [100, 200, 50],
            None,
        ),
        ("A,1, Total ,300|A,1,x,100|A,1,y,200", [300], None),
        ("A,1,x,100|A,2,Total loss of data,100", [100, 100], None),
        ("A,1,x,100|A,2,x,200|A,,,300", [100, 200, 300], "no claim number"),
        ("A,1,x,100|A,1,Claim Total,700", [800], "labelled as totals"),
        ("A,1,x,100|A,1,y,200|A,1,All heads,300", [600], "equal the sum"),
    ],
)
def test_other_totals(losses, rows, wanted, asks):
    found = losses(f"Policy No,Claim No,Kind,Incurred|{rows}", claim_rows="sum", asks=asks)
    assert found == [5000 + x for x in wanted]


@pytest.mark.parametrize(
    "months", ["202506 202510", "2025-10 2026-02", "Dec-2025 Jan-2026", "2025Q4 2026Q1"]
)
def test_valuations_by_the_month(losses, months):
    early, late = months.split()
    assert losses(
        f"Claim No,Policy No,Valuation Date,Incurred|1,A,{late},3000|1,A,{early},1000"
    ) == [8000]


def test_a_claim_that_closes_at_a_dash_is_nil(understood):
    assert understood(POLICIES, "loss_runs/val_dash.csv").claims["incurred"] == [0, 700]


def test_a_claim_made_in_its_own_period_is_joined_to_it(understood):
    """By the policies' form if that is read, and otherwise on the user's word."""
    with pytest.raises(InputError, match="--set trigger=claims_made"):
        understood(RENEWED, "loss_runs/claims_made.csv", **UNSTATED)
    for options in ({}, UNSTATED | {"set": {"trigger": "claims_made"}}):
        found = understood(RENEWED, "loss_runs/claims_made.csv", **options).totals
        assert found["period"] == ["2024", "2025", "total"]
        assert found["incurred"] == [0, 30000, 30000]


def test_a_period_that_disagrees_is_asked_about(understood, advice):
    claims = "Policy No,Policy Year,Date of Loss,Incurred|A,2025,2024-10-20,30000"
    (both,) = advice(RENEWED, claims, **UNSTATED)
    ignored = ([header, *UNSTATED["ignore"]] for header in both["ignore"])
    totals = [understood(RENEWED, claims, ignore=x).totals["claims"] for x in ignored]
    assert totals == [[1, 0, 1], [0, 1, 1]]


def test_a_year_of_loss_does_not_move_a_claim(understood):
    policies = "Policy No,Inception,Expiry|A,2024-07-01,2025-06-30|A,2025-07-01,2026-06-30"
    claims = "Policy No,Year,Date of Loss,Date Reported,Loss|A,2025,2025-02-01,2025-08-01,10"
    with pytest.raises(InputError, match="--ignore Year goes by the date"):
        understood(policies, claims)
    assert understood(policies, claims, ignore="Year").totals["claims"] == [1, 0, 1]
