"""What a fit tells its user: its history, its progress and its warnings."""
