"""From losses to premiums: principles, gradients, batches, the book's total, hardening."""
