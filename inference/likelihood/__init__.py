"""The log-likelihood: a preparation on the host, and a pure function of padded arrays."""
