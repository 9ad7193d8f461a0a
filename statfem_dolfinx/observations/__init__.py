"""Readings, point location and observation operators. Knows nothing of priors."""
