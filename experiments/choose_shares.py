"""Choose each policy's share of the demo's book for the most profit under a cap on its TVaR.

python experiments/choose_shares.py FIT.nc   (`make demo` saves one as build/demo.nc)

At a share s, a policy brings s times its margin: the written premium less expenses and the expected
loss. So the profit is linear in the shares. The book's TVaR, with events, is convex in them, and
one reverse pass through `evaluate` gives its derivative by all 800 shares at once. Adam climbs the
profit less a penalty for passing the cap. `price` then judges the answer, with all the fit's draws.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl

import jaxperc

DEMO = Path(__file__).parent.parent / "docs" / "demo"
CAP = 0.7  # of the whole book's TVaR
DRAWS, STEPS = 32, 60  # the search takes a few representative draws
STIFFNESS = 30.0  # of the penalty, on a scale where the whole book's TVaR and profit are 1


def margins(book, loss_mean):
    """Each policy's expected profit at a share of 1."""
    return book.written_premium * (1 - book.variable_expense) - book.fixed_expense - loss_mean


def best_shares(book, margin):
    whole = jaxperc.evaluate(book).total.tail_value_at_risk

    def objective(share):
        tvar = jaxperc.evaluate(book.replace(share=share)).total.tail_value_at_risk
        excess = jnp.maximum(tvar / whole - CAP, 0.0)
        return STIFFNESS * excess**2 - share @ margin / margin.sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.5)
    slopes, share = jax.jit(jax.grad(objective)), np.full(len(book), CAP)
    state = optimiser.init(share)
    for _ in range(STEPS):
        change, state = optimiser.update(slopes(share), state)
        share = optax.projections.projection_box(optax.apply_updates(share, change), 0.0, 1.0)
    return np.asarray(share)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = pl.read_csv(DEMO / "synthetic_cyber_renewals.csv")
    job = {"posterior": sys.argv[1], "events": DEMO / "synthetic_cyber_events.csv", "tail": 0.995}
    book = jaxperc.read_book(table, **job, draws=DRAWS, interval=False)
    full = jaxperc.price(table.with_columns(share=1.0), **job)
    margin = margins(book, full.table["loss_mean"].to_numpy())
    chosen = best_shares(book, margin)

    # The TVaR is proportional to the shares, so one factor brings any choice exactly to the cap.
    cap = CAP * full.total.tail_value_at_risk
    tvar = jaxperc.price(table.with_columns(share=chosen), **job).total.tail_value_at_risk
    choices = {"whole": 1.0, "cut alike": CAP, "chosen": chosen * min(cap / tvar, 1.0)}
    for name, share in choices.items():
        total = jaxperc.price(table.with_columns(share=share), **job).total
        profit = np.sum(share * margins(book, 0.0)) - total.loss_mean
        print(f"{name}: profit {profit:,.0f}, TVaR {total.tail_value_at_risk:,.0f}", flush=True)
    print(f"Nearly whole: {np.sum(chosen > 0.95)}. Dropped: {np.sum(chosen < 0.05)}.")
    print(f"With a margin below 0: {np.sum(margin < 0)}.")
