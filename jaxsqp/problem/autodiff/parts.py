"""Trace the derivatives of one function, as JAX takes them of the user's own Python.

A custom rule is a Python closure that JAX calls only when it differentiates, which may be after
what it closes over has changed or gone. Its traced derivatives are plain programs on plain data.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.problem.autodiff.modes import NoDerivative, attempt, refusal, transposed
from jaxsqp.problem.tracing.program import Data, Program, Recorder
from jaxsqp.xla.varying import axes_of, varying


@dataclasses.dataclass(frozen=True)
class Part:
    """A vector function F and the derivatives that it has. Each program is called as shown."""

    size: int
    values: Program  #: (data, x)
    pull: Program | None = None  #: (data, x, w) to F′ᵀw
    push: Program | None = None  #: (data, x, v) to F′v
    curve: Program | None = None  #: (data, x, w, v) to the Hessian of wᵀF, times v
    bend: Program | None = None  #: (data, x, u, v) to F″[u, v], if there is only forward mode
    lack: str = dataclasses.field(default="", compare=False)  #: why it has neither of those

    def map(self, function: Callable[[Program], Any]) -> "Part":
        programs = {k: function(v) for k, v in vars(self).items() if isinstance(v, Program)}
        return dataclasses.replace(self, **programs)

    def pullback(self, data: Data, x: Array, w: Array) -> Array:
        if self.pull is not None:
            return self.pull(data, x, w)[0]
        return transposed(lambda v: self.pushforward(data, x, v), x, w)

    def pushforward(self, data: Data, x: Array, v: Array) -> Array:
        if self.push is not None:
            return self.push(data, x, v)[0]
        weights = jnp.zeros_like(x, shape=self.size)
        return transposed(lambda w: self.pullback(data, x, w), varying(weights, axes_of(x)), v)

    def curvature(self, data: Data, x: Array, w: Array, v: Array) -> Array:
        if self.curve is not None:
            return self.curve(data, x, w, v)[0]
        bend: Any = self.bend
        return transposed(lambda u: bend(data, x, u, v)[0], x, w)


def trace_part(
    name: str,
    function: Callable[..., Array],
    values: Program,
    recorder: Recorder,
    both_modes: bool,
    second: bool,
    closures: Sequence[Any] | None = None,
) -> Part:
    """Try reverse mode and then forward, and for `second` derivatives either over either."""
    size = values.jaxpr.outvars[0].aval.size  # type: ignore[attr-defined]
    (x,) = values.input_types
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
                program, _ = attempt(way, x, *seeds, *recorder.arguments, closures=closures)
                return recorder.record(program)
            except NoDerivative as error:
                errors.append(error)
        return None

    part = Part(size, values, first_of([pull], w))
    if both_modes or part.pull is None:
        ways = [push] if part.pull is None else [push, pull_transposed]
        part = dataclasses.replace(part, push=first_of(ways, x))
    if part.pull is None and part.push is None:
        reasons = refusal(errors)
        raise NoDerivative(
            f"JAX can differentiate {name} in neither mode ({reasons}). Give what it cannot follow "
            "a custom_jvp or a custom_vjp."
        ) from reasons.__cause__
    if not second:
        return part
    errors.clear()
    over_reverse = [] if part.pull is None else [forward_over_reverse, reverse_over_reverse]
    curve = first_of([*over_reverse, reverse_over_forward], w, x)
    bend = first_of([forward_over_forward], x, x) if curve is None else None
    lack = (
        "" if curve or bend else f"{name} has no second derivative in any mode ({refusal(errors)})"
    )
    return dataclasses.replace(part, curve=curve, bend=bend, lack=lack)
