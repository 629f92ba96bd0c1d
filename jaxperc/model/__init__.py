"""The paper's model. Theorem 1 is in `loss_moments`, 2 and 3 in `cluster_size`, 4 in `diameter`."""
