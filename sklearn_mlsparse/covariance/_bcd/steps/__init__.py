"""The steps that lower the objective: a block's Newton step, and the corrections after it."""
