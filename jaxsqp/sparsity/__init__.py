"""The structure of a problem, found at trace time: linear rows, sparsity and colouring."""
