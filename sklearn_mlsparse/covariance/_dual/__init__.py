"""``solver="dense"``: block ascent on the dual problem, one column at a time."""
