"""From the distribution of a loss to a premium, and to the premium's derivatives.

For one `Risk`, or an array of them:

    principles     the premium principles
    closed_form    exact moments, for a risk with no terms
    quote          numerical inversion, for any other risk
    devices        each device's part in the loss of a firm's own network
    harden         the best use of a security budget

For the rows of a book, under the draws of a fit:

    request        which figures are wanted
    rating         a row's parameters under each draw
    ground_up      rows with no terms, by their exact moments
    treaties       what a quota share and a stop loss cede of the book's total

Rows with terms are priced by `jaxperc.engine`.
"""
