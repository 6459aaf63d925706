"""The design matrix in any storage, and sets of its variables."""
