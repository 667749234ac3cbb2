"""Bridges to SciPy, optax and matplotlib, each of which is imported only when it is used."""
