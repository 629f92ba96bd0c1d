"""Judge a model on cover that it was not fitted to."""
