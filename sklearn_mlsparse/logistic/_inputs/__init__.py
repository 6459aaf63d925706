"""From an estimator's parameters and the user's data to a problem that the solver takes."""
