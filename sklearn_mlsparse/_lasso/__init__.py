"""The inner solvers that both estimators share: the lasso on a Gram matrix, and PCD-CG."""
