"""The joint graphical lasso: a precision for each group of samples, with edges in common."""
