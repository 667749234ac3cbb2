"""Trace the derivatives of one function, as JAX takes them of the user's own Python.

A custom rule is a Python closure that JAX calls only when it differentiates, which may be after
what it closes over has changed or gone. Its traced derivatives are plain programs on plain data.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxprs.builder import simplified
from jaxsqp.problem.autodiff.modes import NoDerivative, attempt, refusal, transposed
from jaxsqp.problem.tracing.program import DataTable, Parameters, Program
from jaxsqp.xla.varying import axes_of, varying

Function = Callable[..., Sequence[Array]]  #: a `Program`, or anything that is called like one


@dataclasses.dataclass(frozen=True)
class Part:
    """A vector function F and the derivatives that it has. Each is called as shown."""

    size: int
    values: Function  #: (data, x)
    vjp: Function | None = None  #: (data, x, w) to F′ᵀw
    jvp: Function | None = None  #: (data, x, v) to F′v
    hvp: Function | None = None  #: (data, x, w, v) to the Hessian of wᵀF, times v
    second_jvp: Function | None = None  #: (data, x, u, v) to F″[u, v], if there is no `hvp`
    why_no_hessian: str = dataclasses.field(default="", compare=False)  #: if it has neither

    @classmethod
    def plain(cls, size: int, values: Function) -> "Part":
        """For a function that JAX can differentiate twice. Each derivative is traced when used."""

        @_traced_once
        def vector(data: Parameters, x: Array) -> list[Array]:
            return [jnp.concatenate([jnp.ravel(part) for part in values(data, x) if part.size])]

        vjp, jvp = _traced_once(_reverse(vector)), _traced_once(_forward(vector))
        return cls(size, values, vjp, jvp, _forward(vjp))

    @property
    def programs(self) -> list[Program]:
        return [value for value in vars(self).values() if isinstance(value, Program)]

    def map(self, function: Callable[[Program], Any]) -> "Part":
        programs = {k: function(v) for k, v in vars(self).items() if isinstance(v, Program)}
        return dataclasses.replace(self, **programs)

    def transpose_times(self, data: Parameters, x: Array, w: Array) -> Array:
        if self.vjp is not None:
            return self.vjp(data, x, w)[0]
        return transposed(partial(self.jacobian_times, data, x), x, w)

    def jacobian_times(self, data: Parameters, x: Array, v: Array) -> Array:
        if self.jvp is not None:
            return self.jvp(data, x, v)[0]
        weights = varying(jnp.zeros_like(x, shape=self.size), axes_of(x))
        return transposed(partial(self.transpose_times, data, x), weights, v)

    def hessian_times(self, data: Parameters, x: Array, w: Array, v: Array) -> Array:
        if self.hvp is not None:
            return self.hvp(data, x, w, v)[0]
        second_jvp: Any = self.second_jvp
        return transposed(lambda u: second_jvp(data, x, u, v)[0], x, w)


def _forward(function: Function) -> Function:
    """Its derivative in x by forward mode, which takes one more seed."""

    def jvp(data: Parameters, x: Array, *seeds: Array) -> Sequence[Array]:
        return jax.jvp(lambda x: function(data, x, *seeds[:-1]), (x,), seeds[-1:])[1]

    return jvp


def _reverse(function: Function) -> Function:
    """The same by reverse mode."""

    def vjp(data: Parameters, x: Array, *seeds: Array) -> Sequence[Array]:
        return list(jax.vjp(lambda x: function(data, x, *seeds[:-1]), x)[1]([seeds[-1]]))

    return vjp


def _traced_once(function: Function) -> Function:
    """Its later calls and derivatives start from the simplified jaxpr."""
    return jax.jit(lambda *args: simplified(partial(function, *args)), inline=True)


def trace_part(
    name: str,
    function: Function,
    values: Program,
    table: DataTable,
    both_modes: bool,
    second: bool,
    closures: Sequence[Any] | None = None,
) -> Part:
    """Try reverse mode and then forward, and for `second` derivatives either over either."""
    size, (x,) = values.size, values.input_types
    w, pull, push = x.update(shape=(size,)), _reverse(function), _forward(function)
    errors: list[NoDerivative] = []

    def pull_transposed(data: Parameters, x: Array, v: Array) -> Sequence[Array]:
        zero = varying(jnp.zeros_like(x, shape=size), axes_of(x))
        return jax.vjp(partial(pull, data, x), zero)[1]([v])

    def reverse_over_forward(data: Parameters, x: Array, w: Array, v: Array) -> Sequence[Array]:
        return _reverse(push)(data, x, v, w)

    def first_of(ways: Sequence[Function], *seeds: Any) -> Program | None:
        for way in ways:
            try:
                inputs = (x, *seeds), table.arguments
                program, _ = attempt(lambda a, data, f=way: f(data, *a), *inputs, closures=closures)
                return table.add(program)
            except NoDerivative as error:
                errors.append(error)
        return None

    vjp, jvp = first_of([pull], w), None
    if both_modes or vjp is None:
        jvp = first_of([push] if vjp is None else [push, pull_transposed], x)
    if vjp is None and jvp is None:
        reasons = refusal(errors)
        raise NoDerivative(
            f"JAX can differentiate {name} in neither mode ({reasons}). Give what it cannot follow "
            "a custom_jvp or a custom_vjp."
        ) from reasons.__cause__
    if not second:
        return Part(size, values, vjp, jvp)
    errors.clear()
    over_reverse = [] if vjp is None else [_forward(pull), _reverse(pull)]
    if hvp := first_of([*over_reverse, reverse_over_forward], w, x):
        return Part(size, values, vjp, jvp, hvp)
    if second_jvp := first_of([_forward(push)], x, x):
        return Part(size, values, vjp, jvp, second_jvp=second_jvp)
    reason = f"{name} has no second derivative in any mode ({refusal(errors)})"
    return Part(size, values, vjp, jvp, why_no_hessian=reason)
