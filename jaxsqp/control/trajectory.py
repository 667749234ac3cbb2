"""The shapes of a control problem's solution, and its shift by one stage."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.api.solution import Constraints, Multipliers, Solution
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.status import Status


class Trajectory(NamedTuple):
    """N + 1 states and N controls, along the first axis of each leaf."""

    states: PyTree
    controls: PyTree


class Equalities(NamedTuple):
    dynamics: PyTree  #: like the states: each less what the stage before, or `state`, makes it
    stages: PyTree
    final: PyTree


class Inequalities(NamedTuple):
    stages: PyTree
    final: PyTree


@dataclasses.dataclass(frozen=True)
class _Labels:
    """The static fields of a solution, which all compare equal."""

    linear_algebra: str = dataclasses.field(compare=False)
    hessian: str = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Plan(Solution):
    """A `Solution` whose tree is the same whatever method found it, so that a `scan` can begin
    with an exact plan and go on with Gauss-Newton's steps."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, PyTree]], _Labels]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _CHILDREN]
        return children, _Labels(self.linear_algebra, self.hessian)

    @classmethod
    def tree_unflatten(cls, labels: _Labels, children: Sequence[PyTree]) -> "Plan":
        return cls(**vars(labels), **dict(zip(_CHILDREN, children, strict=True)))


_CHILDREN = [field.name for field in dataclasses.fields(Plan) if not field.metadata.get("static")]


def shift(solution: Solution) -> Solution:
    """Move a solution of `control.solve` on by one stage, to be given as `warm` at the next tick.

    The last stage is repeated. The multipliers move too, or become zero if the status is neither
    `SUCCESS` nor `MAX_ITERATIONS`. The status and the counts stay those of the solve.
    """
    if not isinstance(solution, Solution) or not isinstance(solution.x, Trajectory):
        raise TypeError("solution must be the result of jaxsqp.control.solve.")
    if jnp.ndim(solution.status):  # a batch that has come out of `vmap`
        return jax.vmap(shift)(solution)
    usable = solution.success | (solution.status == Status.MAX_ITERATIONS)
    kept = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), solution.multipliers)
    return dataclasses.replace(
        solution,
        x=_later(solution.x),
        multipliers=Multipliers(*map(_later, kept)),
        constraints=Constraints(*map(_later, solution.constraints or ())),
    )


def _later(parts: Any) -> Any:
    def later(leaf: Array) -> Array:
        return jnp.concatenate([leaf[1:], leaf[-1:]])

    moved = jax.tree.map(later, parts._replace(final=None) if hasattr(parts, "final") else parts)
    return moved._replace(final=parts.final) if hasattr(parts, "final") else moved
