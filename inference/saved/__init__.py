"""A finished fit: its file, and how its draws give the parameters of a book's policies.

result          `Fit`, `Verdict`, and the file that `load_fit` opens
posteriors      a `Fit`, or the draws of a user's own model, for a book or a `Risk`
carry           the draws that pricing uses, by segment and by a firm's own record
effects         what the rating factors and a retroactive date do to each policy
future          the effects of years that the fit has not seen, and a selected trend
experience      each policyholder's actual and expected claims, for credibility
rating_design   all of these as a sparse design matrix and its coefficients
"""
