"""The dense and sparse back ends. Each is a `Matrices`, which the method uses through `System`."""
