"""Redraw the paper's two figures: E(S) and E(S²) against p, for μ = σ² = 5 and R = 4.

python experiments/paper_figures.py docs/images
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxperc
from jaxperc.report import plot_premium_map

jax.config.update("jax_enable_x64", True)
folder, p = Path(sys.argv[1]), np.linspace(0, 1, 201)
risk = jaxperc.Risk(
    rate=0.5,
    p=0.2,
    q=0.3,
    offspring_mean=5,
    offspring_var=5,
    radius=4,
    source_depth=2,
    cost_mean=1e3,
    cost_sd=5e2,
)
for moment, (name, title) in enumerate((("first_moment", "E(S)"), ("second_moment", "E(S²)"))):
    figure, axes = plt.subplots(
        2, 2, figsize=(7, 5), layout="constrained", sharex=True, sharey=True
    )
    for depth, ax in enumerate(axes.flat, 1):
        for q in (0, 0.25, 0.5, 0.75, 1):
            ax.plot(
                p,
                jaxperc.size_moments(risk.replace(p=p, q=q, source_depth=depth))[moment],
                label=f"q = {q}",
            )
        ax.plot(
            p,
            jaxperc.size_moments(risk.replace(p=p, q=p, source_depth=depth))[moment],
            "k--",
            label="q = p",
        )
        ax.set(title=f"r = {depth}", xlabel="p", ylabel=title)
        ax.label_outer()
    axes[0, 0].legend(frameon=False, fontsize=8)
    figure.savefig(folder / f"{name}.png", dpi=90)
figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
plot_premium_map(risk, ax)
figure.savefig(folder / "premium_map.png", dpi=90)
