"""A whole book of policies, from its table to its premiums, with or without a fit.

The entry points:

    risks         `premium` and the other functions of a `Risk`
    price         `price`: a table in, and premiums and the book's total out
    book          `read_book` and `evaluate`: the same as a function that JAX can transform
    check         `check`: read the files, and show what was understood
    limits        `limit_factors`: the book at other limits and deductibles
    policy        `read_risk`: one row as a `Risk`
    hardening     `harden` and `control_values`

`source` opens the table and the fit. A book whose rows have no terms and need only two moments has
closed forms, which `streamed` and `groups` apply a chunk at a time. Any other goes to
`jaxperc.engine`:

    job           what is fixed about a book, and the arrays that may change
    outcome       the engine's stages in order, and the columns and total that they give
    totals        `Total`
    prices        `Prices`, and its table of events
    reinsurance   the treaties as the user writes them, and gross, ceded and net
    handover      the assumptions, and the workbook
    adequacy      the written premium against the model's
    bridge        the steps from the fit's history to the book's expected loss
    warnings      what the user is told of figures that need care
"""
