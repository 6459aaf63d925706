"""Newton's method for two classes on one working set, along a run of penalties, without the GIL."""
