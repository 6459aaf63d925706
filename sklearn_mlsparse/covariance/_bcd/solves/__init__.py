"""Linear solves with the sparse precision, which give BCD-IC its columns of ``W``."""
