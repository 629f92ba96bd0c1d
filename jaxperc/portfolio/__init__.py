"""Kernels for the total loss L of a book: its Laplace transform, its tail and its covariances.

Given a posterior draw and the events, firms are independent, so the logs of their transforms add.
The modules build that sum from the inside out, and then invert it. `jaxperc.book` chooses the
grids and calls the kernels.

    scenarios       Events as shocks, slabs of time and scenarios. It runs on the host.
    firms           A batch of firms, and the other inputs that their kernels share.
    period          The transform of what one policy pays in one period, given the events.
    tower           The same for several layers that each have aggregate terms.
    firm_transform  The transform of one firm, whose periods may share a frailty.
    log_sums        The logs of those, summed over a batch, and the derivatives of the sums.
    book_transform  The transform of L under every draw, from the summed logs.
    total           The VaR, the TVaR and the exceedance curve, by inverting that transform.
    total_errors    The error that each approximation leaves in those figures.
    stop_loss       A stop-loss cover on L.
    covariance      The covariances that events bring between policies.
    within_firms    The covariances between the rows of one firm, and the largest claim.
"""
