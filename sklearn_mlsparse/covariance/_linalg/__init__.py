"""Linear algebra on dense and sparse symmetric matrices, for both solvers."""
