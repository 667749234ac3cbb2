"""Compare the matrices that the method used with products that rely on no pattern.

An entry that a pattern misses is lost, or added to another of its colour. Either shows here.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.jaxprs.rules import HIGH_LEVEL
from jaxsqp.problem.analysis import SparseStructure
from jaxsqp.problem.autodiff.calculus import Calculus, Entries
from jaxsqp.problem.tracing.program import Parameters
from jaxsqp.sparsity.pattern import Pattern
from jaxsqp.xla.varying import axes_of, varying

ROUNDING = 1000  #: by how many rounding units of their terms two modes may disagree
ITERATIVE = 1e-2  #: and by what share, if a rule iterates to a tolerance of its own


def are_wrong(
    calculus: Calculus,
    sparse: SparseStructure | None,
    data: Parameters,
    x: Array,
    multipliers: Array,
    found: Entries,
) -> Array:
    """Whether J or W fails on a random vector. So does a W that a rule made unsymmetric."""
    random = np.random.default_rng(0)
    numbers = random.uniform(0.5, 1.5, x.size) * random.choice([-1, 1], x.size)
    probe = varying(jnp.asarray(numbers, x.dtype), axes_of(x))
    share = mode_tolerance(calculus, x.dtype)

    def differs(pattern: Pattern | None, entries: Array, true: Array, floor: Array) -> Array:
        used, terms = _times(pattern, entries, probe)
        # An entry may itself be all that is left of much larger terms.
        scale = terms + (_largest(terms) + floor) / 10
        return jnp.any(jnp.abs(true - used) > share * scale)

    curved = calculus.hessian_times(data, x, multipliers, probe)
    pattern = None if sparse is None else sparse.hessian.pattern
    wrong = differs(pattern, found.hessian, curved, _largest(jnp.abs(found.gradient)))
    if sparse is None:
        return wrong
    sloped = calculus.jacobian_times(data, x, probe)
    return wrong | differs(sparse.jacobian.pattern, found.jacobian, sloped, jnp.zeros_like(x[0]))


def mode_tolerance(calculus: Calculus, dtype: np.dtype) -> float:
    """The share of their terms by which forward and reverse mode may disagree."""
    iterates = any(
        program.has_own_rule and program.primitives & {"while", HIGH_LEVEL}
        for program in calculus.programs
    )
    return ITERATIVE if iterates else ROUNDING * float(jnp.finfo(dtype).eps) ** 0.9


def _largest(sizes: Array) -> Array:
    return jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0), initial=0)


def _times(pattern: Pattern | None, entries: Array, vector: Array) -> tuple[Array, Array]:
    """A matrix times a vector, and the size of the terms in each entry. No pattern means dense."""
    if pattern is None:
        return jnp.sum(entries * vector[None], 1), jnp.sum(jnp.abs(entries * vector[None]), 1)
    terms = entries * vector[pattern.columns]
    sums = varying(jnp.zeros((pattern.shape[0], 2), terms.dtype), axes_of(vector))
    sums = sums.at[pattern.rows].add(jnp.stack([terms, jnp.abs(terms)], 1))
    return sums[:, 0], sums[:, 1]
