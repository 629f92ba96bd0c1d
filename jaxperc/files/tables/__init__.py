"""From values to checked policies, claims and networks."""
