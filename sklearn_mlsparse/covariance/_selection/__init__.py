"""One problem along many penalties: the path solver, the grid and the folds."""
