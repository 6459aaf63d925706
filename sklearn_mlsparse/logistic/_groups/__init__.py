"""The group penalty, and its solver: the multilevel cycle with groups for variables."""
