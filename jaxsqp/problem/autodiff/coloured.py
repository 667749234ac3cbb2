"""Sparse derivatives from a few coloured products."""

import dataclasses
import functools

from jax import Array

from jaxsqp import sparsity
from jaxsqp.problem.autodiff.calculus import Calculus, Direct, Entries
from jaxsqp.problem.tracing.program import Data
from jaxsqp.sparsity import Pattern
from jaxsqp.sparsity.compression import Function
from jaxsqp.xla.varying import axes_of, varying


@dataclasses.dataclass(frozen=True, eq=False)
class Colouring:
    """The patterns of J and W, and the seeds that give their entries."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern
    jacobian: sparsity.CompressedJacobian
    hessian: sparsity.CompressedHessian

    @classmethod
    def of(cls, calculus: Calculus, jacobian: Pattern, hessian: Pattern) -> "Colouring":
        parts = () if isinstance(calculus, Direct) else calculus.constraints
        only_reverse = any(part.push is None for part in parts)
        compressed = sparsity.compressed_jacobian(jacobian, only_reverse)
        return cls(jacobian, hessian, compressed, sparsity.compressed_hessian(hessian))

    def entries(
        self, calculus: Calculus, data: Data, x: Array, multipliers: Array, keep: Function
    ) -> Entries:
        """What all the passes share goes through `keep`, which may have it computed once."""
        values, gradient = calculus.gradient(data, x)
        jacobian = self.jacobian_entries(calculus, data, x, keep)
        if calculus.lack:  # only Gauss-Newton gets here, with an empty pattern
            return Entries(*values, gradient, x[:0], jacobian)
        hessian = self.hessian.entries(
            lambda v: calculus.hessian_times(data, x, multipliers, varying(v, axes_of(x)), keep),
            x.dtype,
        )
        return Entries(*values, gradient, hessian, jacobian)

    def jacobian_entries(self, calculus: Calculus, data: Data, x: Array, keep: Function) -> Array:
        typed = functools.partial(varying, axes=axes_of(x))
        return self.jacobian.entries(
            lambda seeds: calculus.jacobian_times(data, x, typed(seeds), keep),
            lambda seeds: calculus.transpose_times(data, x, typed(seeds)),
            x.dtype,
        )
