"""`Field`, covariances and SPDE random fields. Knows nothing of the user's PDE."""
