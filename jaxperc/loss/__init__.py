"""The distribution of one attack's loss, and what policy terms and a period make of it.

There are two routes. One `Risk`, whose values may be traced, is priced straight from the inversion
of its transform: see `attack`, `curves`, `terms`, `period`, `quantile`, `cover`, `refine` and
`distribution`. A book is priced from tables: see `table`, `ground_up`, `coverage`, `severity`,
`lattice` and `period_tail`. The likelihood reads `log_table` and `sums`.

Three words are used throughout. The *gap* of a loss X is 1 - E exp(-sX), which keeps its digits
where the transform would round to 1. An *octave* is the range of amounts from top / 2 to top, which
one inversion serves. *Doubt* is a number that is above 0 where a distribution may have detail too
fine for the grid, and it forces a refinement.
"""
