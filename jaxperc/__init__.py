"""Exact, differentiable cyber insurance premiums from bond percolation on a tree.

A firm's network is a tree of devices. An attack starts at one device, and crosses each link
downward with probability p and upward with probability q. Each device that it reaches costs money.
jaxperc computes the distribution of that loss without simulation, and prices it.

For one policy, or an array of them, start from `Risk`, `premium` and `distribution`. For an
insurer's tables, start from `check`, `price` and `jaxperc.inference.fit`. The public names are
those of ``__all__``, and any submodule may change. Each subpackage imports only those above it:

    messages, lazy   errors, warnings and notices; exports that load on first use
    numerics         stable functions, inversion, series and interpolation
    runtime          precision, devices, batches and the compile cache
    model            a firm's tree, its costs, and the moments of an attack
    loss             the distribution of a loss, and what a policy's terms make of it
    pricing          each policy's premium and its gradients
    engine           a whole book, and its total loss
    files            reading and writing tables
    inference        fitting the model to claims
    book             the functions that price a risk or a table, with or without a fit
    report           the HTML report
    backtesting      predicting the later part of a history from the earlier
    cli              the command

Names load on first use, so that importing the package, or asking the command for help, is quick.
"""

from typing import TYPE_CHECKING

from jaxperc.lazy import exports
from jaxperc.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxperc.backtesting.backtest import backtest
    from jaxperc.backtesting.result import Backtest
    from jaxperc.book.book import Book, Evaluation, evaluate, read_book
    from jaxperc.book.check import Checked, check
    from jaxperc.book.hardening import control_values, harden
    from jaxperc.book.limits import limit_factors
    from jaxperc.book.policy import read_risk
    from jaxperc.book.price import price
    from jaxperc.book.prices import Prices
    from jaxperc.book.risks import (
        distribution,
        loss_moments,
        premium,
        premium_gradient,
        size_moments,
    )
    from jaxperc.book.totals import Total
    from jaxperc.files.tables.networks import read_network
    from jaxperc.loss.distribution import Distribution
    from jaxperc.messages import InputError, JaxpercWarning
    from jaxperc.model.diameter import diameter_bound
    from jaxperc.model.network import Network
    from jaxperc.model.risk import Risk
    from jaxperc.pricing.devices import device_risks, random_tree
    from jaxperc.pricing.harden import Hardening
    from jaxperc.pricing.treaties import QuotaShare, StopLoss

__all__ = [
    "Backtest",
    "Book",
    "Checked",
    "Distribution",
    "Evaluation",
    "Hardening",
    "InputError",
    "JaxpercWarning",
    "Network",
    "Prices",
    "QuotaShare",
    "Risk",
    "StopLoss",
    "Total",
    "backtest",
    "check",
    "control_values",
    "device_risks",
    "diameter_bound",
    "distribution",
    "evaluate",
    "harden",
    "limit_factors",
    "loss_moments",
    "premium",
    "premium_gradient",
    "price",
    "random_tree",
    "read_book",
    "read_network",
    "read_risk",
    "size_moments",
]

__getattr__, __dir__ = exports(
    __name__,
    {
        "backtesting.backtest": ["backtest"],
        "backtesting.result": ["Backtest"],
        "book.limits": ["limit_factors"],
        "book.book": ["Book", "Evaluation", "evaluate", "read_book"],
        "book.check": ["Checked", "check"],
        "book.hardening": ["control_values", "harden"],
        "book.policy": ["read_risk"],
        "book.price": ["price"],
        "book.prices": ["Prices"],
        "book.totals": ["Total"],
        "files.tables.networks": ["read_network"],
        "messages": ["InputError", "JaxpercWarning"],
        "loss.distribution": ["Distribution"],
        "model.diameter": ["diameter_bound"],
        "model.network": ["Network"],
        "model.risk": ["Risk"],
        "pricing.treaties": ["QuotaShare", "StopLoss"],
        "pricing.devices": ["device_risks", "random_tree"],
        "pricing.harden": ["Hardening"],
        "book.risks": [
            "distribution",
            "loss_moments",
            "premium",
            "premium_gradient",
            "size_moments",
        ],
    },
)
