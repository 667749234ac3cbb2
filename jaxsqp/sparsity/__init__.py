"""The structure of a problem, found at trace time: linear rows, sparsity and colouring."""

from jaxsqp.sparsity.bands import is_band
from jaxsqp.sparsity.compression import (
    CompressedHessian,
    CompressedJacobian,
    compressed_hessian,
    compressed_jacobian,
)
from jaxsqp.sparsity.detection import hessian_pattern, jacobian_pattern, linear_rows
from jaxsqp.sparsity.pattern import Pattern, TooDense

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
