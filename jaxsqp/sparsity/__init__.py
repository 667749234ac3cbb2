"""The structure of a problem, found at trace time: linear rows, sparsity and colouring."""

from .bands import is_band
from .compression import (
    CompressedHessian,
    CompressedJacobian,
    compressed_hessian,
    compressed_jacobian,
)
from .detection import hessian_pattern, jacobian_pattern, linear_rows
from .pattern import Pattern, TooDense

__all__ = [
    "CompressedHessian",
    "CompressedJacobian",
    "Pattern",
    "TooDense",
    "compressed_hessian",
    "compressed_jacobian",
    "hessian_pattern",
    "is_band",
    "jacobian_pattern",
    "linear_rows",
]
