"""Verdicts on a fit, and the tables of actual against expected."""
