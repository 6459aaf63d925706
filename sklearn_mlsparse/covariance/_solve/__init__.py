"""One problem at one penalty: split it into components, and choose a solver for each."""
