"""The one walk through a jaxpr, on values of any kind: arrays, labels, or other variables."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

T = TypeVar("T")


def interpret(
    program: ClosedJaxpr,
    inputs: Sequence[T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T],
    values: dict[Any, T] | None = None,
) -> list[T]:
    """The outputs, where `apply(equation, operands)` gives the results of each equation.

    `constant(numbers, atom)` gives the value of a constant or a literal. The value of each
    variable is noted in `values`.
    """
    jaxpr, values = program.jaxpr, {} if values is None else values

    def read(atom: Any) -> T:
        return constant(atom.val, atom) if isinstance(atom, Literal) else values[atom]

    values.update(zip(jaxpr.constvars, map(constant, program.consts, jaxpr.constvars), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
