"""What is to be solved: the data, the penalty, a component, and the form of a solution."""
