"""The objective f, the constraints c and their derivatives, for one instance.

J is the Jacobian of c, and W the Hessian of the Lagrangian `f + λᵀc`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.problem.autodiff.modes import each
from jaxsqp.problem.autodiff.parts import Part
from jaxsqp.problem.tracing.program import Data, Program
from jaxsqp.sparsity.compression import Function, pushforward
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
class Direct:
    """For a program that JAX can differentiate twice in either mode, with no rule of the user's.

    The `_times` methods take a matrix with a seed in each row. What the seeds share, and the
    result, go through `keep`.
    """

    program: Program
    lack = ""

    @property
    def programs(self) -> list[Program]:
        return [self.program]

    def map(self, function: Callable[[Program], Any]) -> "Direct":
        return Direct(function(self.program))

    def values(self, data: Data, x: Array) -> tuple[Array, Array]:
        objective, *rows = self.program(data, x)
        return objective, jnp.concatenate([row for row in rows if row.size] or [x[:0]])

    def gradient(self, data: Data, x: Array) -> tuple[tuple[Array, Array], Array]:
        """The values, and the gradient of f."""
        return jax.value_and_grad(lambda x: self.values(data, x), has_aux=True)(x)

    def lagrangian_gradient(self, data: Data, x: Array, multipliers: Array) -> Array:
        return self._pulled(data, x, multipliers)[0]

    def jacobian_times(self, data: Data, x: Array, seeds: Array, keep: Function) -> Array:
        return _of_rows(pushforward(lambda x: self.values(data, x)[1], x, keep), seeds, keep)

    def transpose_times(self, data: Data, x: Array, seeds: Array) -> Array:
        return jax.vmap(jax.vjp(lambda x: self.values(data, x)[1], x)[1])(seeds)[0]

    def hessian_times(
        self, data: Data, x: Array, multipliers: Array, seeds: Array, keep: Function
    ) -> Array:
        linear = pushforward(lambda x: self.lagrangian_gradient(data, x, multipliers), x, keep)
        return _of_rows(linear, seeds, keep)

    def dense(self, data: Data, x: Array, multipliers: Array, exact: bool) -> Entries:
        """Unless `exact`, no second derivative is taken and W is zero."""
        values, gradient = self.gradient(data, x)
        if not exact:
            jacobian = self.transpose_times(data, x, _identity(len(multipliers), x))
            return Entries(*values, gradient, jnp.zeros(2 * x.shape, x.dtype), jacobian)

        def column(seed: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._pulled(data, x, multipliers), (x,), (seed,))[1]

        return Entries(*values, gradient, *jax.vmap(column, out_axes=1)(_identity(x.size, x)))

    def _pulled(self, data: Data, x: Array, multipliers: Array) -> tuple[Array, Array]:
        (objective, constraints), pull_back = jax.vjp(lambda x: self.values(data, x), x)
        return pull_back((jnp.ones_like(objective), multipliers))[0], constraints


@dataclasses.dataclass(frozen=True)
class ByParts:
    """The same for any other functions, each of which has modes of its own."""

    objective: Part
    constraints: tuple[Part, ...]

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.objective, *self.constraints

    @property
    def lack(self) -> str:
        """Why there are no second derivatives, or nothing."""
        return next((part.lack for part in self.parts if part.lack), "")

    @property
    def programs(self) -> list[Program]:
        return [p for part in self.parts for p in vars(part).values() if isinstance(p, Program)]

    def map(self, function: Callable[[Program], Any]) -> "ByParts":
        objective, *constraints = (part.map(function) for part in self.parts)
        return ByParts(objective, tuple(constraints))

    def values(self, data: Data, x: Array) -> tuple[Array, Array]:
        objective, *rows = (part.values(data, x)[0] for part in self.parts)
        return objective, jnp.concatenate([x[:0], *rows])

    def gradient(self, data: Data, x: Array) -> tuple[tuple[Array, Array], Array]:
        return self.values(data, x), self.objective.pullback(data, x, jnp.ones_like(x[:1]))

    def lagrangian_gradient(self, data: Data, x: Array, multipliers: Array) -> Array:
        return _sum([part.pullback(data, x, w) for part, w in self._weighted(x, multipliers)])

    def jacobian_times(self, data: Data, x: Array, seeds: Array, keep: Function) -> Array:
        blocks = (each(lambda v, p=p: p.pushforward(data, x, v), seeds) for p in self.constraints)
        return keep(jnp.hstack([seeds[:, :0], *blocks]))

    def transpose_times(self, data: Data, x: Array, seeds: Array) -> Array:
        pairs = zip(self.constraints, self._split(seeds), strict=True)
        terms = [each(lambda w, p=part: p.pullback(data, x, w), block) for part, block in pairs]
        return _sum([jnp.zeros_like(x, shape=(len(seeds), x.size)), *terms])

    def hessian_times(
        self, data: Data, x: Array, multipliers: Array, seeds: Array, keep: Function
    ) -> Array:
        pairs = self._weighted(x, multipliers)
        terms = [each(lambda v, p=p, w=w: p.curvature(data, x, w, v), seeds) for p, w in pairs]
        return keep(_sum(terms))

    def dense(self, data: Data, x: Array, multipliers: Array, exact: bool) -> Entries:
        values, gradient = self.gradient(data, x)
        hessian, identity = jnp.zeros(2 * x.shape, x.dtype), _identity(x.size, x)
        if exact:
            hessian = self.hessian_times(data, x, multipliers, identity, jnp.asarray)
            hessian = (hessian + hessian.T) / 2  # a rule may be approximate

        def block(part: Part) -> Array:
            if part.pull is None or (part.push is not None and part.size > x.size):
                return each(lambda v: part.pushforward(data, x, v), identity).T
            return each(lambda w: part.pullback(data, x, w), _identity(part.size, x))

        jacobian = jnp.concatenate([identity[:0], *map(block, self.constraints)])
        return Entries(*values, gradient, hessian, jacobian)

    def _split(self, weights: Array) -> list[Array]:
        ends = np.cumsum([part.size for part in self.constraints], dtype=int)
        return jnp.split(weights, ends, axis=-1)[:-1]

    def _weighted(self, x: Array, multipliers: Array) -> list[tuple[Part, Array]]:
        return list(zip(self.parts, [jnp.ones_like(x[:1]), *self._split(multipliers)], strict=True))


Calculus = Direct | ByParts


def _of_rows(linear: Function, seeds: Array, keep: Function) -> Array:
    if len(seeds) == 1:  # which may be differentiated again
        return keep(linear(seeds[0]))[None]
    return keep(vmap_last(linear, [seeds.T], [True])).T


def _identity(size: int, like: Array) -> Array:
    return varying(jnp.eye(size, dtype=like.dtype), axes_of(like))


def _sum(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])
