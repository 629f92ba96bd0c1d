"""Judge a model on cover that it was not fitted to.

A back-test cuts an insurer's history at a day, the *split*. It fits what was known before that day,
predicts the *held-out* cover from that day on, and compares the prediction with what happened.

    backtest  `backtest`, which checks its arguments and runs the steps below.
    split     Cuts the policies and the loss run in two.
    predict   The held-out losses, counts and likelihood under the fit.
    measures  The Gini index, the lift table, and sums by period and by factor.
    compare   Sets the predictions beside the actual claims.
    result    `Backtest`, with its verdicts in words.
    page      That result as an HTML page.
"""
