"""The derivative of a solution in its data."""
