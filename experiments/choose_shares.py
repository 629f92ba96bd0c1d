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
DRAWS, STEPS = 32, 40  # the search takes a few representative draws
STIFFNESS = 15.0  # of the penalty, on a scale where the cap and the whole book's profit are 1


def margins(book, loss_mean):
    """Each policy's expected profit at a share of 1."""
    return book.written_premium * (1 - book.variable_expense) - book.fixed_expense - loss_mean


def best_shares(book):
    """The ``book`` has every share at `CAP`, so its TVaR is the cap."""
    alike = jaxperc.evaluate(book)
    cap, margin = alike.total.tail_value_at_risk, margins(book, np.asarray(alike.loss_mean) / CAP)

    def objective(share):
        tvar = jaxperc.evaluate(book.replace(share=share)).total.tail_value_at_risk
        excess = jnp.maximum(tvar / cap - 1, 0.0)
        return STIFFNESS * excess**2 - share @ margin / margin.sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.5)
    gradient, share = jax.jit(jax.grad(objective)), np.full(len(book), CAP)
    state = optimiser.init(share)
    for _ in range(STEPS):
        change, state = optimiser.update(gradient(share), state)
        share = optax.projections.projection_box(optax.apply_updates(share, change), 0.0, 1.0)
    assert np.isfinite(share).all(), "The TVaR missed its tolerance."
    return np.asarray(share)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = pl.read_csv(DEMO / "synthetic_cyber_renewals.csv")
    job = {"posterior": sys.argv[1], "events": DEMO / "synthetic_cyber_events.csv", "tail": 0.995}
    job |= {"interval": False, "policy_tails": False}
    # The tail's window suits the book as read, so it is read at about the size that it will have.
    book = jaxperc.read_book(table.with_columns(share=CAP), **job, draws=DRAWS)
    chosen = best_shares(book)

    def confirmed(share):
        total = jaxperc.price(table.with_columns(share=share), **job).total
        profit = np.sum(share * margins(book, 0.0)) - total.loss_mean
        return np.array([profit, total.tail_value_at_risk])

    # Profit and TVaR are both proportional to the shares, so one factor brings a choice to the cap.
    whole, best = confirmed(1.0), confirmed(chosen)
    scale = min(CAP * whole[1] / best[1], 1.0)
    for name, row in {"whole": whole, "cut alike": CAP * whole, "chosen": scale * best}.items():
        print(f"{name}: profit {row[0]:,.0f}, TVaR {row[1]:,.0f}")
    print(f"Scaled by {scale:.3f}. Shares above 0.95: {np.sum(chosen > 0.95)}.")
    print(f"Below 0.05: {np.sum(chosen < 0.05)}.")
