"""What every estimator shares: checks, pickling, callbacks and the rules of selection."""
