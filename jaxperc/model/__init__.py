"""The mathematics, in pure JAX: from a `Risk` to its cluster and its loss."""
