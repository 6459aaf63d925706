"""The inner solvers that both estimators share: two lassos, and Anderson acceleration."""
