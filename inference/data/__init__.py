"""Read and check what a fit conditions on: policies, claims, rating factors and dates.

reading        `observe`, which takes tables and gives `Observations` or a clear error
observations   `Observations`, the checked data as arrays
factors        how a rating factor is written, and what a fit remembers of it
design         each row's parameters, after its segment, factors and cause
exhaustion     the claims that an exhausted annual sublimit cut
as_of          the valuation date, and the exposure earned by then
years          that exposure by calendar year, and the year effects
"""
