"""The method's constants as data, so that one compilation serves every value of them."""

import contextlib
import sys
from collections.abc import Iterator
from unittest import mock

from jax import Array

import jaxsqp  # noqa: F401, for its modules

NEVER = 1e30
#: For each constant, a value that switches its safeguard off, or else a much coarser one.
CHANGES = {
    "accuracy.SHORT": NEVER,
    "accuracy.MOST_REFINEMENTS": 3,
    "accuracy.ZERO_POWER": 9,
    "diagnosis.PATIENCE": 2,
    "model.LEAST_SHARE": 1e-12,
    "penalty.GENEROUS": 3,
    "penalty.CREDIT": 0,
    "penalty.DECAY": 0,
    "regularisation.DECREASE": 2,
    "regularisation.INCREASE": 10,
    "regularisation.FIRST_CORRECTION": 1,
    "regularisation.SHORT_STEP": 0,
    "regularisation.FLAT_MARGIN": 0,
    "regularisation.REFINING_MARGIN": 1e3,
    "rescaling.STALE_POWER": 9,
    "rescaling.CANCELLING": NEVER,
    "restoration.MOST_RELAXED": NEVER,
    "restoration.MOST_WAITING": NEVER,
    "restoration.PROGRESS": 1,
    "restoration.MOST_RETRIES": 0,
    "restoration.LARGE_MULTIPLIERS": NEVER,
    "restoration.RESTORED": 0.9,
    "restoration.FIRST_DAMPING": 0,
    "restoration.NEWTON_DISTANCE": NEVER,
    "saddle.MOST_PROBES": 0,
    "saddle.NOISE_DECREASE": 0,
    "saddle.LEAP": NEVER,
    "scaling.TRUST_ABOVE": 1,
    "scaling.TRUST_BELOW": 1,
    "scaling.FOREIGN": NEVER,
    "scaling.IMPLAUSIBLE": NEVER,
    "scaling.UNIT_DECREASE": NEVER,
    "scaling.LEAST_UNIT": 0,
    "search.LONGEST_STEP": NEVER,
    "search.SHORTEST_CUT": 0.5,
    "search.VIOLATION_GROWTH": NEVER,
    "sizes.FLOOR_POWER": 0,
    "sizes.REACH": 1e-30,
    "start.BOUND_PUSH": 0,
    "start.NUDGE": 0,
    "stopping.LEAST_GRADIENT": 0,
    "stopping.UNSEEN_ROUNDING": 0,
    "update.RELAXED_MULTIPLIERS": NEVER,
    "update.AGREEMENT": 1,
    "update.KINK": NEVER,
    "update.GROWTH": NEVER,
    "watchdog.MOST_TRUSTED": 0,
    "watchdog.AFTER_FAILURE": 2,
    "qp.dual.GRADIENT_STEP": 1,
    "qp.dual.PROXIMAL_FACTOR": 10,
    "qp.interior.ACCURACY": 0.1,
    "qp.projected.FIRST_FACES": NEVER,
    "qp.projected.STRIDE": NEVER,
}


def _home(constant: str) -> tuple[object, str]:
    module, name = f"jaxsqp.sqp.{constant}".rsplit(".", 1)
    return sys.modules[module], name


DEFAULTS = {constant: float(getattr(*_home(constant))) for constant in CHANGES}


@contextlib.contextmanager
def replaced(constants: dict[str, Array]) -> Iterator[None]:
    """Replace each constant in its module, and in those that import it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxsqp.sqp.")]
    with contextlib.ExitStack() as stack:
        for constant, value in constants.items():
            home, name = _home(constant)
            for module in [m for m in modules if getattr(m, name, None) is getattr(home, name)]:
                stack.enter_context(mock.patch.object(module, name, value))
        yield


def changed(constant: str) -> dict[str, float]:
    """The defaults, with this constant changed if it is one."""
    return DEFAULTS | {c: float(value) for c, value in CHANGES.items() if c == constant}
