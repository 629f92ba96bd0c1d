"""An insurer's own loss run gives the claims of its clean twin."""

import pytest
from numpy.testing import assert_allclose

from jaxperc import InputError, JaxpercWarning
from jaxperc.inference import observe

TREE = {"offspring_mean": 3, "offspring_var": 2, "radius": 3}
POLICIES = "policy_id,deductible,limit|A,1000,100000|B,1000,100000|C,1000,100000"
RENEWED = "policy_id,start_date,end_date,cancellation_date,deductible,limit"
RENEWED += "|A,2024-01-01,2025-01-01,,1k,100k|A,2025-01-01,2025-12-31,2025-07-01,1k,100k"
RENEWED += "|C,2025-01-01,2025-12-31,,1k,100k"
TOWER = "policy_id,layer,deductible,attachment,limit,share"
TOWER += "|A,1,1k,0,10k,1|A,2,1k,10k,90k,0.5|B,1,1k,0,100k,1"


@pytest.fixture
def read(tmp_path):
    def call(claims, policies=POLICIES, **options):
        for name, text in (("policies.csv", policies), ("claims.csv", claims)):
            (tmp_path / name).write_text(text.replace("|", "\n") + "\n")
        options |= {"set": TREE, "as_of": "complete", "development": "none"}
        return observe(tmp_path / "policies.csv", tmp_path / "claims.csv", **options).claims

    return call


@pytest.mark.parametrize(
    ("claims", "options"),
    [
        (
            "Policy Number,Claim "
            "Number,Status,Paid,Reserve,Incurred|A,K1,Open,2000,28000,30000|B,K2,Closed,5000,0,5000",
            {},
        ),
        ("Policy,Claim Status,Total Paid,O/S|A,Re-opened,,30k|B,Closed - paid,5000,", {}),
        ("Policy,Paid,Reserve,Total Incurred ($000)|A,2000,28000,30|B,5000,0,", {}),
        ("Policy,Reserve,Incurred|A,28000,30000|B,0,5000", {"columns": {"paid": "Incurred"}}),
        (
            "Policy,Claim #,Transaction "
            "Date,Paid|A,1,2024-01-10,12000|A,1,2024-03-02,23000|B,1,2024-05-01,5000|A,1,2024-09-30,(5000)|C,1,2024-01-01,0.1|C,1,2024-01-02,0.2|C,1,2024-01-03,-0.3",
            {},
        ),
        (
            "Policy,Claim No,Payment "
            "Date,Status,Paid|A,K1,2024-03-02,Closed,18000|A,K1,2024-01-10,Open,12000|B,K2,2024-05-01,C,5000",
            {},
        ),
        (
            "Policy,Claim No,Trans Date,As "
            "Of,Paid,Reserve|A,K1,2024-01-02,2025-01-01,0,50000|A,K1,2024-02-02,2025-01-01,2000,-22000|B,K2,2024-05-01,2025-01-01,5000,0",
            {},
        ),
        (
            "Policy,Claim Number,Valuation "
            "Date,Incurred|A,K1,2024-12-31,30000|A,K1,2023-12-31,10000|B,K2,2024-12-31,5000",
            {},
        ),
        ("Policy,claim_id,paid|A,K1,10000|A,K1,20000|B,,5000", {"claim_rows": "sum"}),
        ("Policy,claim_id,paid|A,K1,10000|A,K1,30000|B,,5000", {"claim_rows": "latest"}),
        ("Policy,paid|A,30000|Subtotal,30000|B,5000|C,No losses reported|Total,35000", {}),
        ("Policy,paid|A,€24000|B,$5000", {"exchange": {"EUR": 1.25}}),
        (
            "Policy,paid|A,4.8M|B,5000",
            {
                "exchange": {"JPY": 0.00625},
                "policies": "policy_id,deductible,limit,currency|A,160k,16M,JPY|B,1k,100k,USD",
            },
        ),
        ("Policy,Date of Loss,paid|A,2024-05-01,30000|A,2025-01-01,5000", {"policies": RENEWED}),
        (
            "Policy,Year,Claim "
            "No,DOL,paid|A,2024,1,2024-05-01,10000|A,2024,1,,20000|A,2025,1,2025-06-30,5000",
            {"policies": RENEWED, "claim_rows": "sum"},
        ),
        ("Policy,paid|A,20000|B,5000", {"policies": TOWER}),
        ("Policy,Layer,Claim No,paid|A,1,K,10000|A,2,K,10000|B,1,K,5000", {"policies": TOWER}),
        ("Policy,Layer,Claim No,loss|A,1,K,31000|A,2,K,31000|B,1,K,6000", {"policies": TOWER}),
        (
            "Policy,paid|A,31000|B,5500",
            {"policies": "Policy,Ded,Ded Type,attachment|A,1k,Franchise,|B,1k,franchise,500"},
        ),
    ],
)
def test_spellings_of_the_clean_run(read, claims, options):
    found = read(claims, **options)
    assert found.policy.tolist() == [0, 1] and not found.censored.any()
    assert_allclose(found.loss, [31_000, 6000], 1e-12)


@pytest.mark.parametrize(
    "claims",
    [
        "Policy,Status,Paid,Reserve|A,Open,2000,28000|B,Closed,5000,0",
        "Policy,Reserve,Incurred|A,28000,30000|B,0,5000",
    ],
)
def test_open_claims_as_lower_bounds(read, claims):
    found = read(claims, open_claims="bound")
    assert found.loss.tolist() == [3000, 6000] and found.censored.tolist() == [True, False]


def test_a_towers_limit_and_slopes(read):
    found = read("Policy,paid|A,55000|A,4000|A,12000", TOWER)
    assert_allclose([found.loss, found.censored], [[101e3, 5e3, 15e3], [1, 0, 0]])
    assert found.slope[1:].tolist() == [1, 0.5]


@pytest.mark.parametrize(
    "claims",
    [
        "No losses reported",
        "Loss run for Acme|Valued as of:,2025-12-31||NO CLAIMS HAVE BEEN REPORTED FOR THIS PERIOD",
        "Policy,Claim No,Paid,Incurred|No losses reported.",
        "Policy,Claim No,Incurred|A,No claims,0|B,Nil return,",
    ],
)
def test_a_run_with_no_losses(read, claims):
    found = read(claims)
    assert found.net and not len(found.loss)


@pytest.mark.parametrize(
    ("claims", "policies", "words"),
    [
        ("Policy,DOL,paid|A,2023-12-31,5", RENEWED, "row 2, column 'DOL'.*no cover on that day"),
        ("Policy,DOL,paid|A,2025-07-01,5", RENEWED, "no cover on that day"),
        ("Policy,DOL,paid|A,,5", RENEWED, "several periods"),
        ("Policy,paid|A,5", RENEWED, "'loss_date' is missing"),
        (
            "Policy,Payment Date,paid|A,2024-01-01,5|A,2024-02-01,5",
            POLICIES,
            "--claim-rows separate",
        ),
        (
            "Policy,claim_id,As Of,paid|A,1,2024-01-01,5|A,1,2024-01-01,6",
            POLICIES,
            "same day.*--claim-rows parts",
        ),
        (
            "Policy,claim_id,As Of,Trans "
            "Date,paid|A,1,2024-01-01,2024-01-01,5|A,1,2025-01-01,2024-06-01,6",
            POLICIES,
            "give --claim-rows sum",
        ),
        ("Policy,paid|A,5|A,-6", POLICIES, "negative"),
        (
            "Policy,claim_id,Trans "
            "Date,Status,paid,reserve|A,1,2024-01-01,O,5,90|A,1,2024-01-02,C,6,0",
            POLICIES,
            "--basis paid=balance",
        ),
        ("Policy,Status,paid|A,Maybe,5", POLICIES, "open or closed"),
        ("Insured,Cost|A,500|B,No losses reported", POLICIES, "no column of amounts"),
        ("Policy,Layer,paid|A,1,10000|A,2,500", TOWER, "cannot be joined"),
        ("Policy,paid|A,10000", TOWER.replace("10k,90k", "20k,90k"), "gap between"),
        (
            "Policy,paid|A,500",
            "policy_id,deductible,deductible_type|A,1k,franchise",
            "no loss pays 500",
        ),
    ],
)
def test_two_readings_or_none(read, claims, policies, words):
    with pytest.raises(InputError, match=words):
        read(claims, policies)


def test_rows_with_no_date_are_asked_about(read):
    claims = "Policy,claim_id,paid|A,K,5|A,K,6"
    with pytest.raises(InputError, match="--claim-rows sum"):
        read(claims)
    assert len(read(claims, claim_rows="separate").loss) == 2


def test_a_claim_with_an_invalid_row_is_skipped_whole(read):
    with pytest.warns(JaxpercWarning, match="Skipped"):
        found = read(
            "Policy,claim_id,paid|A,K,5|A,K,oops|B,L,7", claim_rows="sum", skip_invalid=True
        )
    assert found.loss.tolist() == [1007]
