"""A book as a JAX value: `evaluate` gives `price`'s figures, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperc
from jaxperc import InputError, evaluate, read_book

FIRM = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 5e3, "cost_sd": 9e3}
BOOK = {"rate": [0.3, 1.0, 0.6], "deductible": [1e3, 5e3, 0], "limit": [5e4, 1e5, 2e5]}
EVENTS = {"event": ["worm"], "rate": [0.1], "hit_chance": [0.4], "p": [0.6]}


@pytest.fixture(scope="module")
def plain():
    return read_book(BOOK, set=FIRM)


def test_it_gives_the_columns_and_the_total_of_price():
    found = evaluate(read_book(BOOK, set=FIRM, tail=0.99))
    wanted = jaxperc.price(BOOK, set=FIRM, tail=0.99)
    for name in wanted.table.columns[1:]:
        assert_allclose(getattr(found, name), wanted.table[name], 2e-3 if "share" in name else 1e-4)
    assert_allclose(found.total.tail_value_at_risk, wanted.total.tail_value_at_risk, 1e-3)
    assert 0 < found.error < 1e-3


@pytest.mark.slow
def test_gradients_and_batches_are_those_of_each_policy_alone(plain):
    def premiums(values, loading):
        return evaluate(plain.replace(**values), loading=loading).total.premium

    values = {name: getattr(plain, name) for name in ("rate", "p", "cost_mean", "deductible")}
    slopes = jax.jit(jax.vmap(jax.grad(premiums), (None, 0)))(values, jnp.array([0.1, 0.3]))
    tree = {name: getattr(plain, name) for name in ("offspring_mean", "offspring_var", "radius")}
    risk = jaxperc.Risk(**BOOK, **tree, **{k: x for k, x in FIRM.items() if k != "network_size"})
    wanted = jaxperc.premium_gradient(risk, loading=0.3)
    for name, slope in slopes.items():
        assert_allclose(slope[1], getattr(wanted, name), 1e-3, err_msg=name)


@pytest.mark.parametrize(
    "change", [{"p": [0.3, 0.3, 0.9]}, {"aggregate_limit": [np.inf, np.inf, 1e4]}]
)
def test_a_concrete_value_may_move_anywhere(plain, change):
    wanted = jaxperc.price(BOOK | change, set={k: x for k, x in FIRM.items() if k not in change})
    assert_allclose(evaluate(plain.replace(**change)).premium, wanted.table["premium"], 1e-4)


@pytest.mark.slow
def test_one_rows_traced_p_may_move(plain):
    p = np.array([0.3, 0.05, 0.9])
    found = jax.jit(lambda p: evaluate(plain.replace(p=p)).premium)(p)
    assert_allclose(found, evaluate(plain.replace(p=p)).premium, 1e-4)


@pytest.mark.parametrize(
    ("name", "value", "wrap"),
    [
        ("rate", [0.3, 1.0, -1], lambda f: f),
        ("rate", [0.3, 1.0, -1], jax.jit),
        ("aggregate_limit", [np.inf, np.inf, 1e4], jax.jit),
    ],
)
def test_a_value_that_cannot_be_priced_gives_nan_in_its_own_row(plain, name, value, wrap):
    found = wrap(lambda x: evaluate(plain.replace(**{name: x})))(np.array(value))
    assert np.isnan(found.premium).tolist() == [False, False, True]
    assert np.isnan(found.total.premium) and found.error == np.inf


def test_a_book_is_an_immutable_pytree_that_names_its_mistakes(plain):
    assert len(jax.tree.leaves(plain)) == len(plain.columns)
    assert plain.replace(limit=7.0).limit.tolist() == [7.0] * 3 and plain.limit[0] == 5e4
    with pytest.raises(InputError, match="cannot replace 'radius'"):
        plain.replace(radius=2)
    with pytest.raises(InputError, match="give one number, or 3"):
        plain.replace(limit=[1, 2])
    with pytest.raises(AttributeError):
        plain.limit = 1


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_capitals_gradient_is_that_of_its_differences(x64):
    terms = BOOK | {"aggregate_limit": [8e4, 1e5, 3e5], "share": [0.5] * 3}
    book = read_book(terms, set=FIRM, events=EVENTS, tail=0.99)

    def capital(deductible, share):
        return evaluate(book.replace(deductible=deductible, share=share)).total.tail_value_at_risk

    with jax.enable_x64(x64):
        by_deductible, by_share = jax.jit(jax.grad(capital, (0, 1)))(book.deductible, book.share)
    step = np.array([0, 100.0, 0])
    ends = [capital(book.deductible + x, book.share) for x in (step, -step)]
    assert_allclose(by_deductible[1], (ends[0] - ends[1]) / 200, 2e-3)
    assert_allclose(by_share * book.share, evaluate(book).tail_share, 2e-3)
