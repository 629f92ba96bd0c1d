"""The engine that prices a book with terms, causes, events or a tail, under any number of draws.

`jaxperc.book.outcome.compute` runs its stages. A *row* is one layer of one policy in one period,
and its *share* is the insurer's part of it. A *draw* is one set of the fit's parameters. A
*frailty* is a firm's gamma factor on its rate. A *kernel* is a compiled function of a block of rows
and draws.

Read it in this order. Each module opens with its formula and its reason.

    attacks      how many attacks of each kind a row suffers, and how they spread
    powers       an attack's loss as a sum of powers, which `expansion` fits
    direct       the same by inversion, for the few rows that need it
    claims       what a policy's terms make of that loss
    block        the rows and draws that a kernel takes, and their claims
    lattice      a damped FFT
    sums         the sum of a period's claims
    period       the kernel: what a period pays, for a block of rows and draws
    resolution   the two resolutions of a policy's figures, and all the tolerances
    laws         which rows take which form, and running the kernel over a book
    reduction    from some of a fit's draws to all of them
    quantiles    a policy's VaR and TVaR
    policies     its premium, its gradients and its errors

The book's total then needs the dependence between rows:

    firms        layers, and periods that share a frailty, with their kernel in `transforms`
    covariance   the book's variance
    inversion    from the total's transform to its tail
    scenes       that transform by cumulants, which is tried first
    cases        its correction firm by firm, where that misses
    whole        a priced book, and the sums of its scenes
    total        the choice between them
    tail         the figures that are read, and who brings the TVaR
    largest      the book's largest claim, for the report

Kernels work in float64, but for their largest arrays at the first resolution under a fit. The code
between them runs on NumPy's arrays, or on JAX's when `jaxperc.evaluate` is traced.
"""
