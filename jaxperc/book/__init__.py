"""A whole book, from its table to its premiums, with or without a fit."""
