"""Tools that read, compare and rewrite jaxprs. They know nothing of optimisation."""
