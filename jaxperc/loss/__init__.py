"""The distribution of one attack's loss, and what policy terms and a period make of it.

One `Risk`, whose values may be traced, is priced straight from the inversion of its Laplace
transform. Read its modules in this order:

    attack         the transform of one attack's loss X
    curves         from that transform to probabilities and moments at an amount
    terms          the moments of a layer of X
    period         the sum Z of a period's claims
    quantile       the VaR and the TVaR
    cover          what the insurer pays, mixed over a fit's draws
    refine         the choice of a resolution, and the control of the error
    distribution   the public class

A book has too many policies for an inversion each: see `jaxperc.engine`. A fit needs log densities,
which `log_table` and `sums` give, and undoes terms with `payment`.

Throughout, S is the number of devices that an attack reaches, and F̄(x) = P(X > x) is the survival
function. A field named ``second`` is a second moment about 0. Four words are our own:

- The *gap* of a loss X is 1 - E exp(-sX). It keeps its digits where the transform would round to 1.
- An *octave* is the range of amounts from top / 2 to top, which one inversion serves.
- The *cells* of a distribution on a lattice are the values of F̄ between each two nodes.
- *Doubt* is a number that is above 0 where a distribution may have detail too fine for the grid. It
  forces a refinement.
"""
