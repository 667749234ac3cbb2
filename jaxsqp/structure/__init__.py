"""The structure of a problem, found at trace time: linear rows, sparsity and a banded order."""

from .compression import (
    CompressedHessian,
    CompressedJacobian,
    compressed_hessian,
    compressed_jacobian,
)
from .detection import hessian_pattern, jacobian_pattern, linear_rows
from .ordering import Ordering, band_ordering
from .pattern import Pattern, TooDense

__all__ = [
    "CompressedHessian",
    "CompressedJacobian",
    "Ordering",
    "Pattern",
    "TooDense",
    "band_ordering",
    "compressed_hessian",
    "compressed_jacobian",
    "hessian_pattern",
    "jacobian_pattern",
    "linear_rows",
]
