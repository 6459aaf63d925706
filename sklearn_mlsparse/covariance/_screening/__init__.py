"""Finding the pairs whose covariance exceeds their penalty, without storing all of ``S``."""
