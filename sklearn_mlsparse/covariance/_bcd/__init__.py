"""``solver="bcd"``: the paper's block coordinate descent, and its schedules."""
