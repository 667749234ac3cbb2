"""The objective f, the constraints c and their derivatives, for one instance.

J is the Jacobian of c, and W the Hessian of the Lagrangian `f + λᵀc`.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.problem.autodiff.modes import each
from jaxsqp.problem.autodiff.parts import Part
from jaxsqp.problem.tracing.program import Parameters, Program
from jaxsqp.sparsity.colouring import Colouring
from jaxsqp.xla.trailing import vmap_last
from jaxsqp.xla.varying import axes_of, varying


class Entries(NamedTuple):
    """Dense matrices, or the entries of sparse ones in the order of their patterns."""

    objective: Array
    constraints: Array
    gradient: Array
    hessian: Array
    jacobian: Array
    #: The gradient of `f + λᵀc` by reverse mode, to check the Jacobian's pattern with. None if
    #: there is no pattern, or no row.
    lagrangian_gradient: Array | None = None


@dataclasses.dataclass(frozen=True)
class Calculus:
    """The functions and their products with one vector, as a sum over `parts`."""

    program: Program  #: the objective, the equalities and the inequalities
    #: The parts with their derivatives, unless JAX can be left to take them: see `choice.py`.
    traced: tuple[Part, ...] = ()
    wrap: Callable[[Program], Any] = lambda program: program
    straight: bool = False  #: whether W leaves out the curvature of the rows, as Gauss-Newton does

    @property
    def is_plain(self) -> bool:
        """Whether it has both modes at second order, and no rule of the user's."""
        return not self.traced

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """The objective, and then the blocks of constraints that have any rows."""
        if self.traced:
            return tuple(part.map(self.wrap) for part in self.traced)
        programs = map(self.program.quiet().only, ([0], [1, 2]))
        return tuple(Part.plain(p.size, self.wrap(p)) for p in programs if p.size)

    @property
    def programs(self) -> list[Program]:
        """All that were traced from the user's functions."""
        return [program for part in self.traced for program in part.programs] or [self.program]

    @property
    def data_types(self) -> dict[int, Any]:
        """The abstract values of the data that they read, by slot."""
        return {slot: a for program in self.programs for slot, a in program.data_types.items()}

    @property
    def why_no_hessian(self) -> str:
        """Why there are no second derivatives, or nothing."""
        curved = self.traced[: 1 if self.straight else None]
        return next(filter(None, (part.why_no_hessian for part in curved)), "")

    @property
    def curved_parts(self) -> tuple[Part, ...]:
        """Those that enter W."""
        return self.parts[: 1 if self.straight else None]

    def wrapped(self, wrap: Callable[[Program], Any]) -> "Calculus":
        """The same, with each program called through `wrap(program)`."""
        return dataclasses.replace(self, wrap=wrap)

    def values(self, data: Parameters, x: Array) -> tuple[Array, Array]:
        """f and c."""
        functions = [self.wrap(self.program)] if self.is_plain else [p.values for p in self.parts]
        objective, *rows = (value for function in functions for value in function(data, x))
        return objective, _joined(rows, x[:0])

    def gradient(self, data: Parameters, x: Array) -> Array:
        """That of f."""
        return self.parts[0].transpose_times(data, x, jnp.ones_like(x[:1]))

    def lagrangian_gradient(self, data: Parameters, x: Array, multipliers: Array) -> Array:
        return _sum([p.transpose_times(data, x, w) for p, w in self._weighted(x, multipliers)])

    def jacobian_times(self, data: Parameters, x: Array, v: Array) -> Array:
        return _joined([part.jacobian_times(data, x, v) for part in self.parts[1:]], x[:0])

    def transpose_times(self, data: Parameters, x: Array, w: Array) -> Array:
        terms = [p.transpose_times(data, x, block) for p, block in self._weighted(x, w)[1:]]
        return _sum(terms) if terms else jnp.zeros_like(x)

    def hessian_times(self, data: Parameters, x: Array, multipliers: Array, v: Array) -> Array:
        curved = self._weighted(x, multipliers)[: len(self.curved_parts)]
        return _sum([part.hessian_times(data, x, weights, v) for part, weights in curved])

    def coloured_jacobian(self, colouring: Colouring, data: Parameters, x: Array) -> Array:
        """The entries of J in a pattern."""
        products = partial(self.jacobian_times, data, x), partial(self.transpose_times, data, x)
        forward, reverse = (partial(self._columns, times, x) for times in products)
        return colouring.entries(forward, reverse, x.dtype)

    def coloured_hessian(
        self, colouring: Colouring, data: Parameters, x: Array, multipliers: Array
    ) -> Array:
        """Those of W."""
        times = partial(self.hessian_times, data, x, multipliers)
        columns = partial(self._columns, times, x)
        return colouring.entries(columns, columns, x.dtype)

    def dense(
        self, data: Parameters, x: Array, multipliers: Array, exact: bool, quadrics: tuple = ()
    ) -> tuple[Array, Array]:
        """W and J in full. Unless `exact`, no second derivative is taken and W is zero.

        If the `quadrics` are named, no other row has curvature. Theirs is taken apart from their
        multipliers, so that it is a constant of the loop.
        """

        matrix, hessian = partial(self._matrix, data, x), jnp.zeros_like(x, shape=2 * x.shape)
        if exact and quadrics and not self.straight:
            (objective, rows), none = self.parts, jnp.zeros_like(multipliers)
            hessian = matrix(objective.hessian_times, x.size, jnp.ones_like(x[:1]))
            for row in quadrics:
                alone = jnp.where(np.arange(none.size) == row, 1, none)
                hessian += multipliers[row] * matrix(rows.hessian_times, x.size, alone)
        elif exact:
            hessian = matrix(self.hessian_times, x.size, multipliers)
            if self.traced:  # a rule may be approximate
                hessian = (hessian + hessian.T) / 2
        # Forward mode is free beside W, whose passes it shares.
        return hessian, self.dense_jacobian(data, x, exact and self.is_plain and not self.straight)

    def dense_jacobian(self, data: Parameters, x: Array, forward: bool = False) -> Array:
        """J in full, in `forward` mode or else in the one that takes fewer passes."""

        def block(part: Part) -> Array:
            if forward or part.vjp is None or (part.jvp is not None and part.size > x.size):
                return self._matrix(data, x, part.jacobian_times, x.size)
            return self._matrix(data, x, part.transpose_times, part.size).T

        return _joined(list(map(block, self.parts[1:])), jnp.zeros_like(x, shape=(0, x.size)))

    def last_rows(self, data: Parameters, x: Array, count: int) -> Array:
        """So many rows of J, by reverse mode."""
        size = sum(part.size for part in self.parts[1:])
        seeds = jnp.eye(size, count, count - size, x.dtype)
        return self._columns(partial(self.transpose_times, data, x), x, seeds, dense=True).T

    def _matrix(
        self, data: Parameters, x: Array, product: Callable[..., Array], size: int, *given: Array
    ) -> Array:
        identity = jnp.eye(size, dtype=x.dtype)
        return self._columns(partial(product, data, x, *given), x, identity, dense=True)

    def _columns(
        self, times: Callable[[Array], Array], x: Array, seeds: Array, dense: bool = False
    ) -> Array:
        """One of the products at x, with each column of the seeds."""
        seeds = varying(seeds, axes_of(x))
        if not self.is_plain:
            return each(times, seeds.T).T
        if seeds.shape[1] == 1:
            return times(seeds[:, 0])[:, None]
        # A small problem has half the fusions with JAX's own.
        return jax.vmap(times, 1, 1)(seeds) if dense else vmap_last(times, [seeds], [True])

    def _weighted(self, x: Array, multipliers: Array) -> list[tuple[Part, Array]]:
        ends = np.cumsum([0, *(part.size for part in self.parts[1:])]).tolist()
        blocks = (multipliers[start:end] for start, end in itertools.pairwise(ends))
        return list(zip(self.parts, [jnp.ones_like(x[:1]), *blocks], strict=True))


def _joined(blocks: Sequence[Array], empty: Array) -> Array:
    return jnp.concatenate([block for block in blocks if len(block)] or [empty])


def _sum(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])
