"""From cells to values: numbers, dates, currencies, and headers with their units.

Nothing here opens a file. The modules that read cells are:

    numbers, dates     one cell -> each value that it could mean
    columns            whole columns -> values, under the convention that the file proves
    currency           signs and codes -> a currency, and the rate that converts it

Those that read headers, and the text around a table, are:

    vocabulary         our names for each table's columns, and the market's words for them
    units              one header -> its name, scale, currency and basis
    notes              titles and footnotes -> what they say of each column's amounts
    headers            all the headers -> one column for each of our names, or an error
    coverage_headers   the same, for the sublimits and other terms of each coverage
    claim_parts        the same, for a loss run that splits indemnity from expenses
    headings           one matched column -> its final scale, currency and basis

A column's *place* is its position, counted from 0.

Every reader also uses `options`, the user's choices, and `problems`, the list of invalid rows.
"""
