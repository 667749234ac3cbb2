"""SciPy's options and callbacks, each read into one form."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.options import Options

#: Takes an iterate and a maker of its `OptimizeResult`, and says whether to stop.
Notify = Callable[[np.ndarray, Callable[[], Any]], bool]

_FIELDS = {field.name: field.type for field in dataclasses.fields(Options)}
_SETTINGS = _FIELDS.keys() - {"throw", "progress", "history"}
_FLAGS = {name for name, kind in _FIELDS.items() if kind in (bool, bool | None)}


def read_options(maxiter: float | None, disp: Any, given: dict[str, Any]) -> tuple[Options, bool]:
    """The solver's options, and whether to print a report at the end."""
    from scipy.optimize import OptimizeWarning

    if unknown := sorted(given.keys() - _SETTINGS - {"iprint"}):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    known = {name: value for name, value in given.items() if name in _SETTINGS}
    # SLSQP's `iprint` and trust-constr's `verbose`: 1 is a report, and 2 a line an iteration too.
    level = given.get("iprint", 1) if disp else 0
    if not isinstance(known.get("verbose", False), bool | np.bool_):
        level = max(level, known.pop("verbose") or 0)
    known["verbose"] = known.get("verbose", False) or level >= 2
    for name in _FLAGS & known.keys():
        if isinstance(known[name], numbers.Integral | np.bool_):
            known[name] = bool(known[name])
    if maxiter is not None:
        known["max_iter"] = int(min(maxiter, 2**31 - 1))
    return Options(**known), level >= 1


def read_callback(callback: Any) -> Notify:
    """Any of SciPy's three signatures. Only trust-constr's `(x, state)` can stop by its result."""
    if callback is None:
        return lambda x, result: False
    signature = inspect.signature(callback)
    named = set(signature.parameters) == {"intermediate_result"}
    try:
        signature.bind("x")
    except TypeError:
        if not named:
            return lambda x, result: bool(callback(x.copy(), result()))

    def notify(x: np.ndarray, result: Callable[[], Any]) -> bool:
        if named:
            callback(intermediate_result=result())
        else:
            callback(x.copy())
        return False

    return notify
