"""The settings of a solve, and the presets that name published methods."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin

import numpy as np


@dataclasses.dataclass(frozen=True)
class Sparsity:
    """Where the derivatives may be nonzero, for a problem whose pattern cannot be detected.

    Each field is a pair `(rows, columns)` of index sequences, as `numpy.nonzero` returns. Variables
    and constraints are numbered in the order of their flattened pytrees, `eq` before `ineq`. An
    entry that is left out must be zero for every `x` and `args`.

    Attributes:
        jacobian: The entries of the constraints' Jacobian.
        hessian: The entries of the Lagrangian's Hessian. Either triangle is enough.
    """

    jacobian: tuple[Sequence[int], Sequence[int]]
    hessian: tuple[Sequence[int], Sequence[int]]

    def __post_init__(self) -> None:
        for name in ("jacobian", "hessian"):
            sides = [np.asarray(side) for side in getattr(self, name)]
            indices = all(s.ndim == 1 and (s.dtype.kind in "iu" or not s.size) for s in sides)
            if len(sides) != 2 or not indices or len(sides[0]) != len(sides[1]):
                raise ValueError(
                    f"Sparsity.{name} must be (rows, columns): two equally long lists of integers."
                )
            object.__setattr__(self, name, tuple(tuple(side.tolist()) for side in sides))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a solve. They are fixed at trace time, and can be hashed.

    Attributes:
        max_iter: The most iterations that a solve may take.
        tol: The relative tolerance on stationarity and complementarity. By default 1e-8 in
            float64, and 1e-4 in float32.
        feasibility_tol: The tolerance on each constraint. By default 1e-8 in float64, and 1e-5
            in float32.
        norm: The norm of the penalty on the equalities.
        penalty: `"shifted"` follows the multipliers with the shift p. `"classical"` keeps p = 0.
        rules: `"paper"` sets p and the radius r by Bonnans's rules, to the letter. `"adaptive"`
            is independent of units, and picks r after seeing the step.
        hessian: The Lagrangian's Hessian from autodiff, BFGS with Powell's damping, or its
            limited-memory form. `"gauss-newton"` leaves out the curvature of the rows and of any
            residuals. `"auto"` is exact if the functions have second derivatives in any mode.
        correction: Whether to try the second-order correction when a full step is rejected.
        watchdog: Whether to accept a few full steps on trust, and go back if they do not pay.
            By default, only after two steps in a row were shortened, and not for nonlinear
            residuals in `least_squares`.
        linear_algebra: `"auto"` takes the back end that is predicted to be faster. `"banded"` is
            the sparse one too. `"matrix_free"` needs only products with the Hessian.
        sparsity: Patterns to use in place of the detected ones.
        real_time: Whether to take exactly `max_iter` full steps, with no safeguard, and to
            differentiate through them.
        throw: Whether a failed solve raises an error, in place of only setting its status.
        verbose: Whether to print a line for each iteration.
        progress: Whether to show a progress bar while a batch is solved.
        history: Whether to record each iteration in `Solution.history`.
    """

    max_iter: int = 200
    tol: float | None = None
    feasibility_tol: float | None = None
    norm: Literal["l1", "l2", "linf"] = "l1"
    penalty: Literal["shifted", "classical"] = "shifted"
    rules: Literal["adaptive", "paper"] = "adaptive"
    hessian: Literal["auto", "exact", "gauss-newton", "bfgs", "lbfgs"] = "auto"
    correction: bool = True
    watchdog: bool | None = None
    linear_algebra: Literal["auto", "dense", "sparse", "banded", "matrix_free"] = "auto"
    sparsity: Sparsity | None = None
    real_time: bool = False
    throw: bool = False
    verbose: bool = False
    progress: bool = False
    history: bool = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            valid, expected = _validity(field.type, value)
            if not valid:
                raise ValueError(f"Options.{field.name} must be {expected}, not {value!r}.")
        if self.hessian == "bfgs" and self.linear_algebra in ("sparse", "banded"):
            raise ValueError("Options: BFGS is dense. Use hessian='exact' with a sparse solve.")
        if self.hessian == "bfgs" and self.linear_algebra == "matrix_free":
            raise ValueError("Options: BFGS is dense. Use hessian='lbfgs' with 'matrix_free'.")
        if self.hessian == "lbfgs" and self.linear_algebra not in ("auto", "matrix_free"):
            raise ValueError("Options: hessian='lbfgs' needs linear_algebra='matrix_free'.")
        if self.real_time and (self._secant or self.norm != "l1" or self.rules != "adaptive"):
            raise ValueError(
                "Options: real_time needs the default norm and rules, and a hessian other than "
                "BFGS, whose steps have no derivative. Try hessian='gauss-newton'."
            )

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Options":
        """The options of a named method, with any `changes` on top.

        | name | method |
        |---|---|
        | `"bonnans"` | the shifted penalty with the paper's rules, and no correction or watchdog |
        | `"han"` | the classical L1 penalty |
        | `"pshenichny"` | the classical L∞ penalty |
        | `"powell"` | Han's method with damped BFGS |
        | `"mayne_polak"` | Han's method with the second-order correction |
        | `"watchdog"` | Han's method with the watchdog |
        | `"real_time"` | `max_iter` full steps, by default one, for a controller with a deadline |

        The others keep the scaling of the variables, the test for saddles and restoration.
        """
        if name not in PRESETS:
            raise ValueError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
        return cls(**(PRESETS[name] | changes))

    @property
    def _secant(self) -> bool:
        return self.hessian in ("bfgs", "lbfgs")

    def _tolerances(self, dtype: np.dtype) -> tuple[float, float]:
        tol, feasibility_tol = (1e-4, 1e-5) if dtype.itemsize == 4 else (1e-8, 1e-8)
        return float(self.tol or tol), float(self.feasibility_tol or feasibility_tol)


_HAN: dict[str, Any] = {"penalty": "classical", "correction": False, "watchdog": False}
PRESETS: dict[str, dict[str, Any]] = {
    "bonnans": {"rules": "paper", "correction": False, "watchdog": False},
    "han": _HAN,
    "pshenichny": _HAN | {"norm": "linf"},
    "powell": _HAN | {"hessian": "bfgs"},
    "mayne_polak": _HAN | {"correction": True},
    "watchdog": _HAN | {"watchdog": True},
    "real_time": {"real_time": True, "max_iter": 1},
}


def _validity(kind: Any, value: Any) -> tuple[bool, str]:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if get_origin(kind) is Literal:
        choices = get_args(kind)
        return isinstance(value, str) and value in choices, f"one of {choices}"
    if kind is bool:
        return isinstance(value, bool), "True or False"
    if kind == bool | None:
        return isinstance(value, kind), "True, False or None"
    if kind is int:
        valid = number and isinstance(value, numbers.Integral) and 0 <= int(value) < 2**31
        return valid, "a Python integer, zero or more"
    if kind == float | None:
        return value is None or (number and 0 < value < math.inf), "a positive number or None"
    return isinstance(value, kind), "a Sparsity or None"
