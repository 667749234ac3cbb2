"""The functions and bounds of one stage, as those of the whole horizon."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.control.trajectory import Equalities, Inequalities, Trajectory
from jaxsqp.problem.stages import Stages
from jaxsqp.problem.tracing import trees
from jaxsqp.problem.tracing.functions import Shapes
from jaxsqp.problem.tracing.trees import PyTree, Shape, with_arrays
from jaxsqp.sparsity.detection import jacobian_pattern
from jaxsqp.sparsity.pattern import TooDense

Function = Callable[..., Any]


class Horizon(NamedTuple):
    """Each method takes the trajectory, the measured state and the user's `args`."""

    dynamics: Function
    cost: Function
    final_cost: Function | None
    eq: Function | None
    ineq: Function | None
    final_eq: Function | None
    final_ineq: Function | None

    def objective(self, z: Trajectory, state: PyTree, *args: Any) -> Array:
        total = jnp.sum(_at_stages(_scalar("cost", self.cost), z, args))
        if self.final_cost is None:
            return total
        return total + _at_end(_scalar("final_cost", self.final_cost), z, args)

    def equalities(self, z: Trajectory, state: PyTree, *args: Any) -> Equalities:
        def advance(x: PyTree, *rest: Any) -> PyTree:
            following = with_arrays(self.dynamics(x, *rest))
            if Shape.of(following) != Shape.of(x):
                raise ValueError(
                    f"dynamics must return the next state, which has {Shape.of(x)}. It returned "
                    f"{'None' if following is None else Shape.of(following)}."
                )
            return following

        def gap(x: Array, first: Array, following: Array) -> Array:
            return x - jnp.concatenate([first[None], following.astype(x.dtype)])

        gaps = jax.tree.map(gap, z.states, state, _at_stages(advance, z, args))
        stages = _rows(_returning("eq", self.eq), 0, z, args)
        return Equalities(gaps, stages, _at_end(_returning("final_eq", self.final_eq), z, args))

    def inequalities(self, z: Trajectory, state: PyTree, *args: Any) -> Inequalities:
        stages = _rows(_returning("ineq", self.ineq), -np.inf, z, args)
        return Inequalities(stages, _at_end(_returning("final_ineq", self.final_ineq), z, args))


def structure(shapes: Shapes) -> Stages:
    """Which stage each variable belongs to, and which each row reads."""
    (states, controls), (gaps, *eq), ineq = (s.tree.unflatten(map(_Leaf, s.leaves)) for s in shapes)
    last = jax.tree.leaves(controls)[0].shape[0]

    def along(tree: PyTree, first: int = 0) -> list[int]:
        each = (
            np.arange(math.prod(a.shape)) // max(math.prod(a.shape[1:]), 1)
            for a in jax.tree.leaves(tree)
        )
        return [stage + first for leaf in each for stage in leaf.tolist()]

    def rows(stages: PyTree, final: PyTree) -> list[int]:
        return along(stages) + [last] * sum(math.prod(a.shape) for a in jax.tree.leaves(final))

    links = along(gaps, -1)
    return Stages(tuple(along((states, controls))), (*links, *rows(*eq), *rows(*ineq)), len(links))


def horizon_bounds(
    name: str, bounds: Any, stage: PyTree, steps: int, free_first: bool
) -> list[PyTree]:
    """The lower and the upper side, for `steps` stages like this one, after a free one if asked."""
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), not {trees.described(bounds)}.")
    leaves, tree = jax.tree.flatten(stage)

    def spread(entry: Any, leaf: Array, free: float) -> Any:
        numpy: Any = jnp if isinstance(entry, jax.core.Tracer) else np
        entry = numpy.asarray(entry, leaf.dtype)
        if free_first and entry.ndim > leaf.ndim and len(entry) == steps + 1:
            entry = entry[1:]
        entry = numpy.broadcast_to(entry, (steps, *leaf.shape))
        return numpy.concatenate([np.full((int(free_first), *leaf.shape), free, leaf.dtype), entry])

    def side(given: PyTree, free: float) -> PyTree:
        try:
            entries = trees.for_each_leaf(given, free, Shape.of(stage))
            pairs = zip(entries, leaves, strict=True)
            return jax.tree.unflatten(tree, [spread(*pair, free) for pair in pairs])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Each side of {name} must be None, a scalar, or shaped like one stage, which has "
                f"{Shape.of(stage)}, or like {steps} of them. Received {trees.described(given)}."
            ) from error

    return [side(bounds[0], -np.inf), side(bounds[1], np.inf)]


class _Leaf:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape


def _at_stages(function: Function, z: Trajectory, args: tuple) -> PyTree:
    states = jax.tree.map(lambda leaf: leaf[:-1], z.states)
    k = np.arange(len(jax.tree.leaves(z.controls)[0]), dtype=np.int32)
    return jax.vmap(lambda *stage: function(*stage, *args))(states, z.controls, k)


def _at_end(function: Function | None, z: Trajectory, args: tuple) -> PyTree:
    return function and function(jax.tree.map(lambda leaf: leaf[-1], z.states), *args)


def _rows(function: Function | None, absent: float, z: Trajectory, args: tuple) -> PyTree:
    """The rows of every stage. Of the first, those that its control cannot affect are `absent`."""
    if function is None:
        return None
    rows, (x, u) = _at_stages(function, z, args), jax.tree.map(lambda leaf: leaf[0], z)
    first, dtype = Shape.of(jax.tree.map(lambda leaf: leaf[0], rows)), jax.tree.leaves(u)[0].dtype

    def of_control(flat: Array) -> Array:
        return trees.flatten(function(x, Shape.of(u).restore(flat), jnp.int32(0), *args), dtype)

    try:
        variable = jax.typeof(trees.flatten(u, dtype))
        affected = jacobian_pattern(of_control, variable, of_values=True).row_lengths() > 0
    except TooDense:
        return rows

    def masked(leaf: Array, affected: np.ndarray) -> Array:
        kept = np.ones(leaf.shape, bool)
        kept[0] = affected
        return leaf if kept.all() else jnp.where(kept, leaf, absent)

    return jax.tree.map(masked, rows, first.restore(cast(Array, affected)))


def _scalar(name: str, function: Function) -> Function:
    def checked(*arguments: Any) -> Any:
        value = function(*arguments)
        if value is None or Shape.of(value) != Shape.of(0.0):
            given = "None" if value is None else Shape.of(value)
            raise TypeError(f"{name} must return a scalar, which has the shape (), not {given}.")
        return value

    return checked


def _returning(name: str, function: Function | None) -> Function | None:
    def checked(*arguments: Any) -> Any:
        assert function is not None
        if (rows := function(*arguments)) is None:
            raise TypeError(f"{name} returned None. Where no rows are meant, return ().")
        return with_arrays(rows)

    return function and checked
