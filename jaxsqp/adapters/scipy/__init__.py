"""The SciPy drop-in. Start at `method.py`."""
