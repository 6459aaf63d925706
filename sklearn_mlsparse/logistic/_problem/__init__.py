"""What is to be solved: the loss, the penalty and the iterate."""
