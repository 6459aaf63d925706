"""One problem at one penalty: the schedules of relaxations, and when to stop."""
