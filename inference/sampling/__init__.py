"""From the priors and the likelihood to draws: the modes, NUTS and two quick approximations."""
