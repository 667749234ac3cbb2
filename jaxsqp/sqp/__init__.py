"""The method: SQP on a shifted exact penalty. `iteration.py` is the place to start reading."""
