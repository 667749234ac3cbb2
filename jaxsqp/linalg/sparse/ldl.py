"""LDLᵀ without pivoting, in the order of a `Plan`.

Pivots may have either sign, so their signs give the inertia. A quasi-definite matrix has such
factors in every order (Vanderbei, 1995); how accurate they are depends on its regularisation.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.linalg.sparse import blocks
from jaxsqp.linalg.sparse.indices import take
from jaxsqp.linalg.sparse.plan import Plan
from jaxsqp.linalg.sparse.schedules import Schedule
from jaxsqp.linalg.sparse.sums import CONSTANTS, ONE
from jaxsqp.linalg.sparse.walk import walk, workspace
from jaxsqp.xla.lanes import total


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LDL:
    """The factors in each lane. Every leaf has the lanes last."""

    plan: Plan = dataclasses.field(metadata={"static": True})
    values: Array  #: the workspace of the factorisation
    top: blocks.BlockFactors | None

    @property
    def inverse_pivots(self) -> Array:
        """D⁻¹, by unknown."""
        plan = self.plan
        inverses = take(self.values, plan.factorisation[0].inverse_pivots)
        if self.top is None:
            return inverses
        pivots = self.top.pivots.reshape(-1, inverses.shape[1])[: plan.top]
        return inverses.at[plan.order[-plan.top :]].set(1 / pivots)

    @property
    def negatives(self) -> Array:
        """The number of negative pivots, and so of negative eigenvalues."""
        return total(jnp.where(self.inverse_pivots < 0, 1, jnp.zeros((), self.values.dtype)))

    def solve(self, right: Array) -> Array:
        """The solution for one more right-hand side."""
        schedule = self.plan.substitution
        values = walk(workspace(schedule.tables.size, right), schedule.tables.before, self.values)
        return _finish(self.plan, schedule, values, self.top, self.values)[1]


def assemble(plan: Plan, entries: Array) -> LDL:
    """Room for the factors of matrices with these entries off the diagonal, in the order that was
    given to `analyse`."""
    values, top = workspace(plan.factorisation[0].tables.size, entries), None
    if plan.top:
        floor = jax.ShapeDtypeStruct((len(plan.order), entries.shape[1]), entries.dtype)
        shapes = jax.eval_shape(functools.partial(_factorise_top, plan), values, floor)
        top = jax.tree.map(lambda shape: jnp.zeros_like(values, shape.dtype, shape.shape), shapes)
    return LDL(plan, values, top)


def factorise(
    room: LDL, diagonal: Sequence[Array], floor: Sequence[Array], right: Sequence[Array]
) -> tuple[LDL, Array]:
    """The factors with this diagonal and the solution for `right`, in one pass and in place.

    Each vector is given in pieces. A pivot that is smaller in magnitude than its `floor` is
    replaced by it, sign included.
    """
    plan, values = room.plan, room.values
    schedule, start = plan.factorisation[0], len(CONSTANTS) + len(plan.rows)
    for piece in *diagonal, *floor, *right:
        values = lax.dynamic_update_slice_in_dim(values, piece, start, 0)
        start += len(piece)
    values = walk(values, schedule.tables.before)
    top = _factorise_top(plan, values, jnp.concatenate(floor)) if plan.top else None
    values, solution = _finish(plan, schedule, values, top)
    return LDL(plan, values, top), solution


def _factorise_top(plan: Plan, values: Array, floor: Array) -> blocks.BlockFactors:
    """Factorise the Schur complement, with an identity to fill its last block."""
    _, slots = plan.factorisation
    spare = np.arange(plan.top, plan.top + -plan.top % plan.side)
    places = plan.blocks.place(np.r_[slots.schur_rows, spare], np.r_[slots.schur_columns, spare])
    entries = take(values, np.r_[slots.schur, np.full(len(spare), ONE)])
    one_lane = functools.partial(blocks.factorise, plan.blocks, places)
    return jax.vmap(one_lane, -1, -1)(entries, _padded(plan, floor[plan.order[-plan.top :]]))


def _finish(
    plan: Plan,
    schedule: Schedule,
    values: Array,
    top: blocks.BlockFactors | None,
    factors: Array | None = None,
) -> tuple[Array, Array]:
    """Go on from the pause: the final workspace, and the solution."""
    if top is not None:
        right = _padded(plan, take(values, schedule.top_right))
        solution = jax.vmap(functools.partial(blocks.solve, plan.blocks), -1, -1)(top, right)
        values = lax.dynamic_update_slice_in_dim(
            values, solution[: plan.top], schedule.top_solution, 0
        )
        values = walk(values, schedule.tables.after, factors)
    inverses = take(values if factors is None else factors, schedule.inverse_pivots)
    return values, take(values, schedule.scaled_solution) * inverses


def _padded(plan: Plan, vector: Array) -> Array:
    return jnp.pad(vector, ((0, -plan.top % plan.side), (0, 0)))
