"""Questions about a jaxpr that need no values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var


def closed(program: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """The program with its constants, whichever way a primitive holds it."""
    return program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())


def shape_of(atom: Any) -> tuple[int, ...]:
    """The shape of a variable or literal. Tokens count as scalars."""
    return getattr(atom.aval, "shape", ())


def kind_of(atom: Any) -> str:
    """NumPy's letter for the type of a variable or literal, or "V" if it has none, as for keys."""
    dtype = getattr(atom.aval, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "V"


def pruned(program: ClosedJaxpr, outputs: Sequence[int] | None = None) -> ClosedJaxpr:
    """The program for only some of its outputs, or all of them, without dead equations."""
    jaxpr = program.jaxpr
    results = jaxpr.outvars if outputs is None else [jaxpr.outvars[i] for i in outputs]
    needed, kept = {atom for atom in results if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return ClosedJaxpr(jaxpr.replace(outvars=results, eqns=kept[::-1]), program.consts)


def equations(nested: Any) -> Iterator[JaxprEqn]:
    """Every equation of a program, and of the programs within it."""
    if isinstance(nested, Jaxpr | ClosedJaxpr):
        for equation in nested.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))
    elif isinstance(nested, tuple):
        for part in nested:
            yield from equations(part)


def uses(program: ClosedJaxpr, *names: str) -> bool:
    """Whether any of the named primitives occurs, at any depth."""
    return any(equation.primitive.name in names for equation in equations(program))


def largest_array(program: ClosedJaxpr) -> int:
    """The number of entries in the largest array, at any depth."""
    results = (output for equation in equations(program) for output in equation.outvars)
    arrays = [*program.jaxpr.invars, *results]
    return max((getattr(array.aval, "size", 0) for array in arrays), default=0)
