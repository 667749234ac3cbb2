"""The user's functions become one flat problem with its derivatives."""
