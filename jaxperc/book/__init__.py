"""A whole book of policies, from its table to its premiums, with or without a fit.

The entry points:

    price         `price`: a table in, and premiums and the book's total out
    book          `read_book` and `evaluate`: the same as a function that JAX can transform
    check         `check`: read the files, and show what was understood
    limits        `limit_factors`: the book at other limits and deductibles
    policy        `read_risk`: one row as a `Risk`
    hardening     `harden` and `control_values`, which rest on `one_risk` and `worth`

`source` opens the table and the fit. A book whose rows have no terms and need only two moments has
closed forms, which `streamed` and `groups` apply a chunk at a time. Any other book goes through the
engine, whose modules are best read in this order:

    job           what is fixed about a book, and the arrays that may change
    engine        the stages, in order, and the loop that refines them
    run           the state that passes through the stages
    pivot_draws   which of the fit's draws are priced
    table_groups  at which rows the distribution of an attack's loss is tabulated
    batching      rows cut into batches of one shape, and put back in order
    row_figures   each row's own figures
    firm_classes  the rows laid out by firm, which `firm_batches` cuts into batches
    covariances   the covariances between rows
    windows       how finely the Laplace transform of the book's total is found
    transform     that transform
    tail          the book's VaR and TVaR
    attribution   each row's share of the TVaR
    outputs       the columns and the total of the result

Around the engine:

    lone_events   what one event of each kind costs
    what_if       the book again, with some terms changed
    validity      which of `evaluate`'s figures still meet their tolerance
    totals        `Total`, and the terms of a stop-loss cover
    adequacy      the written premium against the model's
    warnings      what the user is told of figures that need care

The modules here plan on the *host*, that is in NumPy and outside any compiled program. The
*kernels*, which are the compiled functions that they call on batches of rows, are in
`jaxperc.pricing` and `jaxperc.portfolio`.

These words recur:

    row       One layer of one policy in one period.
    firm      Rows that depend on each other even without events: the layers of one period, and
              the periods that share a frailty, which is a gamma factor on the frequency.
    draw      One set of parameters from the fit's posterior. With no fit there is a single one.
    pivot     A draw at which the book is priced. Figures under the others are interpolated.
    table     In the engine, the tabulated distribution of one attack's ground-up loss.
    anchor    A row at which a table is computed. The other rows' tables are interpolated.
    leaf      Similar rows that share their anchors.
    lattice   The grid on which a period's claims are summed. Its steps are *cells*.
    event     An occurrence that exposes many firms at once. A *hit* is the attack that it brings
              to one of them.
    stream    Attacks that arrive at one rate: the firms' own, or those of some kinds of event.
    shock     A kind of event with one value of its hit probability. It is a Poisson process.
    slab      An interval of the book's calendar, within which events are treated alike.
    scenario  A few events in one period, as one point of a quadrature over all such sets.
    window    A range of amounts, from 0 to a *top*, on which the book's transform is inverted.
    grids     All the choices of pivots, tables, lattices and windows that were made for a book.
"""
