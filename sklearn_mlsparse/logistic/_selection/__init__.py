"""One problem along many penalties: the path solver, the grid, the folds and their scores."""
