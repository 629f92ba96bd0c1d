"""Judge a fit: whether its draws can be trusted, and whether the model reproduces the data.

convergence    the table of estimates, with R-hat and effective sample sizes
verdicts       rival modes, numerical error, maturity, and data against priors
predictive     runs the posterior predictive checks, and puts their results in words
replicas       what those checks share; a replica is a data set simulated from the fit
counts         checks of claim frequency, by firm and by year, and of reporting delays
amounts        checks of severity
spread         checks of how many devices an attack hits, and of where it starts
relativities   the relativities of factors and causes, actual against expected, and IBNR counts
history        the figures of the history from which a price's bridge starts
"""
