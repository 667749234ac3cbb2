"""Which value or derivative is not finite, as one integer."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.sqp.model import Model
from jaxsqp.sqp.state import SolverState
from jaxsqp.xla.lanes import only_if, where


class Kind(enum.IntEnum):
    """In order of blame: a NaN value spoils its derivative, and a NaN residual the objective."""

    NONE = 0
    RESIDUAL = 1
    ROW = 2
    OBJECTIVE = 3
    ROW_DERIVATIVE = 4
    GRADIENT = 5


def decoded(code: int) -> tuple[Kind, int]:
    """The kind, and the index among those of its kind."""
    index, kind = divmod(code, len(Kind))
    return Kind(kind), index


def find(model: Model, state: SolverState) -> Array:
    """The culprit at the first point, since the last step, at which there is one."""
    at_x, rows = model.at_x, model.system.rows

    def first() -> Array:
        m = rows.n_constraints
        values = where(rows.is_equality[:m], at_x.constraints, jnp.maximum(at_x.constraints, 0))
        parts = at_x.residuals, values, at_x.objective[None], model.norms[:m], at_x.gradient
        codes = [len(Kind) * np.arange(len(part)) + kind for kind, part in enumerate(parts, 1)]
        place = jnp.argmin(jnp.isfinite(jnp.concatenate(parts)), axis=0)
        return jnp.asarray(np.concatenate(codes), jnp.int32)[place]

    return only_if(
        state.running & ~model.finite & (state.counters.undefined == 0), first, state.culprit
    )
