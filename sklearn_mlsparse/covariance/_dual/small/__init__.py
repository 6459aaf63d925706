"""The compiled driver of the column relaxation, for problems that fit in the cache."""
