"""The structure of a problem, found at trace time: linear rows, sparsity and a banded order."""

from .detection import hessian_pattern, jacobian_pattern, linear_rows
from .pattern import Pattern, TooDense

__all__ = ["Pattern", "TooDense", "hessian_pattern", "jacobian_pattern", "linear_rows"]
