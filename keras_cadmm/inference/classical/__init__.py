"""Classical methods in NumPy, batched. NOMP is the estimator's own fit, started from nothing."""
