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
from jaxsqp.problem.tracing.program import Data, DataTable, Program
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
        def vector(data: Data, x: Array) -> Array:
            return jnp.concatenate([value.ravel() for value in values(data, x) if value.size])

        @_traced_once
        def jvp(data: Data, x: Array, v: Array) -> list[Array]:
            return [jax.jvp(partial(vector, data), (x,), (v,))[1]]

        @_traced_once
        def vjp(data: Data, x: Array, w: Array) -> list[Array]:
            return list(jax.vjp(partial(vector, data), x)[1](w))

        def hvp(data: Data, x: Array, w: Array, v: Array) -> list[Array]:
            return jax.jvp(lambda x: vjp(data, x, w), (x,), (v,))[1]

        return cls(size, values, vjp, jvp, hvp)

    @property
    def programs(self) -> list[Program]:
        return [value for value in vars(self).values() if isinstance(value, Program)]

    def map(self, function: Callable[[Program], Any]) -> "Part":
        programs = {k: function(v) for k, v in vars(self).items() if isinstance(v, Program)}
        return dataclasses.replace(self, **programs)

    def transpose_times(self, data: Data, x: Array, w: Array) -> Array:
        if self.vjp is not None:
            return self.vjp(data, x, w)[0]
        return transposed(partial(self.jacobian_times, data, x), x, w)

    def jacobian_times(self, data: Data, x: Array, v: Array) -> Array:
        if self.jvp is not None:
            return self.jvp(data, x, v)[0]
        weights = varying(jnp.zeros_like(x, shape=self.size), axes_of(x))
        return transposed(partial(self.transpose_times, data, x), weights, v)

    def hessian_times(self, data: Data, x: Array, w: Array, v: Array) -> Array:
        if self.hvp is not None:
            return self.hvp(data, x, w, v)[0]
        second_jvp: Any = self.second_jvp
        return transposed(lambda u: second_jvp(data, x, u, v)[0], x, w)


def _traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Its later calls and derivatives start from the simplified jaxpr."""
    return jax.jit(lambda *args: simplified(partial(function, *args)), inline=True)


def trace_part(
    name: str,
    function: Callable[..., Array],
    values: Program,
    table: DataTable,
    both_modes: bool,
    second: bool,
    closures: Sequence[Any] | None = None,
) -> Part:
    """Try reverse mode and then forward, and for `second` derivatives either over either."""
    size, (x,) = values.size, values.input_types
    w = x.update(shape=(size,))

    def pull(x: Array, w: Array, *args: Array) -> Array:
        return jax.vjp(lambda x: function(x, *args), x)[1](w)[0]

    def push(x: Array, v: Array, *args: Array) -> Array:
        return jax.jvp(lambda x: function(x, *args), (x,), (v,))[1]

    def forward_over_reverse(x: Array, w: Array, v: Array, *args: Array) -> Array:
        return jax.jvp(lambda x: pull(x, w, *args), (x,), (v,))[1]

    def reverse_over_reverse(x: Array, w: Array, v: Array, *args: Array) -> Array:
        return jax.vjp(lambda x: pull(x, w, *args), x)[1](v)[0]

    def reverse_over_forward(x: Array, w: Array, v: Array, *args: Array) -> Array:
        return jax.vjp(lambda x: push(x, v, *args), x)[1](w)[0]

    def forward_over_forward(x: Array, u: Array, v: Array, *args: Array) -> Array:
        return jax.jvp(lambda x: push(x, v, *args), (x,), (u,))[1]

    def pull_transposed(x: Array, v: Array, *args: Array) -> Array:
        zero = varying(jnp.zeros_like(x, shape=size), axes_of(x))
        return jax.vjp(lambda w: pull(x, w, *args), zero)[1](v)[0]

    errors: list[NoDerivative] = []

    def first_of(ways: Sequence[Callable[..., Array]], *seeds: Any) -> Program | None:
        for way in ways:
            try:
                program, _ = attempt(way, x, *seeds, *table.arguments, closures=closures)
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
    over_reverse = [] if vjp is None else [forward_over_reverse, reverse_over_reverse]
    if hvp := first_of([*over_reverse, reverse_over_forward], w, x):
        return Part(size, values, vjp, jvp, hvp)
    if second_jvp := first_of([forward_over_forward], x, x):
        return Part(size, values, vjp, jvp, second_jvp=second_jvp)
    reason = f"{name} has no second derivative in any mode ({refusal(errors)})"
    return Part(size, values, vjp, jvp, why_no_hessian=reason)
