"""Products with the covariance's factors, on any backend."""
