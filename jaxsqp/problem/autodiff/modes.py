"""Find by trial which mode of differentiation a function allows, and get the other from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxsqp.jaxprs.queries import live, uses
from jaxsqp.problem.tracing.program import staged
from jaxsqp.xla.varying import axes_of, summed_to, varying

Function = Callable[..., Any]
PASSES = 128  #: how many of a long run of passes are taken at once, which bounds their memory
CLOSED_OVER = "a custom rule closes over a traced value, which should be one of its arguments"


class NoDerivative(TypeError):
    """JAX cannot take a derivative that was asked for."""


def attempt(
    function: Function, *inputs: Any, closures: Sequence[Any] | None = None
) -> tuple[ClosedJaxpr, Any]:
    """Trace a derivative, or raise `NoDerivative` with JAX's reason.

    If its `closures` are given, any other tracer that it meets is left from a finished trace.
    """
    try:
        program, shapes = staged(function, *inputs)
    except (NoDerivative, MemoryError, Warning):  # the last two say nothing of a derivative
        raise
    except jax.errors.UnexpectedTracerError as error:
        raise NoDerivative(CLOSED_OVER) from error
    except Exception as error:  # JAX and its libraries refuse with errors of every type
        reason = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise NoDerivative(f"{type(error).__name__}: {reason}") from error
    tracers = {id(c) for c in program.consts if isinstance(c, jax.core.Tracer)}
    if closures is not None and tracers - set(map(id, closures)):
        raise NoDerivative(CLOSED_OVER)
    program = live(program)
    if uses(program, "custom_lin"):  # which JAX would refuse only when it is compiled
        raise NoDerivative("a custom_vjp has no forward mode")
    return program, shapes


def refusal(errors: Sequence[NoDerivative]) -> NoDerivative:
    """One error for several failed attempts."""
    error = NoDerivative("; ".join(dict.fromkeys(map(str, errors))))
    error.__cause__ = errors[0]
    return error


def first_possible(ways: Iterable[Callable[[], Any]]) -> Any:
    """The result of the first way that JAX can trace."""
    errors = []
    for way in ways:
        try:
            program, shapes = attempt(way)
        except NoDerivative as error:
            errors.append(error)
        else:
            return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)())
    raise refusal(errors)


def substituted(inputs: Sequence[Any], moved: Mapping[int, Any]) -> list[Any]:
    """The inputs with some replaced, by position, so as to differentiate in those alone."""
    return [moved.get(index, value) for index, value in enumerate(inputs)]


def is_inexact(array: Any) -> bool:
    """Whether an array or an abstract value is of a type that has derivatives."""
    return hasattr(array, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact)


def each(function: Function, seeds: Array) -> Any:
    """A function of each seed: all at once or, as for some callbacks, one by one."""

    def at_once() -> Any:
        if len(seeds) <= PASSES:
            return jax.vmap(function)(seeds)
        return lax.map(function, seeds, batch_size=PASSES)

    return first_possible([at_once, lambda: lax.map(function, seeds)])


def transposed(linear: Function, like: Any, weights: Any) -> Any:
    """The transpose of a linear map of pytrees `like` this, at the price of a pass an entry."""
    tree: Any
    leaves, tree = jax.tree.flatten(like)
    ends = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()

    def entry(index: Array) -> Array:
        seeds = [
            varying(jnp.arange(start, end) == index, axes_of(leaf)).astype(leaf.dtype)
            for leaf, start, end in zip(leaves, ends, ends[1:], strict=False)
        ]
        images = linear(tree.unflatten(map(jnp.reshape, seeds, map(jnp.shape, leaves))))
        terms = jax.tree.map(lambda a, b: jnp.sum(jnp.where(b == 0, 0, a * b)), images, weights)
        return jnp.real(sum(jax.tree.leaves(terms)))

    if any(map(jnp.iscomplexobj, leaves)):
        raise NoDerivative("one mode cannot be had from the other for complex values")
    entries = each(entry, jnp.arange(ends[-1]))
    parts = zip(jnp.split(entries, ends[1:-1]), leaves, strict=True)
    return tree.unflatten(
        summed_to(part, axes_of(leaf)).reshape(leaf.shape).astype(leaf.dtype)
        for part, leaf in parts
    )


def forward(function: Function, point: Any, tangent: Any) -> Any:
    """A Jacobian-vector product, by whichever mode there is."""

    def native() -> Any:
        return jax.jvp(function, (point,), (tangent,))[1]

    def by_reverse_twice() -> Any:
        value, pull_back = jax.vjp(function, point)
        return jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]((tangent,))[0]

    def by_rows() -> Any:
        value, pull_back = jax.vjp(function, point)
        return transposed(pull_back, value, (tangent,))

    return first_possible([native, by_reverse_twice, by_rows])


def reverse(function: Function, point: Any, cotangent: Any) -> Any:
    """A vector-Jacobian product, by whichever mode there is."""

    def native() -> Any:
        return jax.vjp(function, point)[1](cotangent)[0]

    def by_columns() -> Any:
        return transposed(lambda v: jax.jvp(function, (point,), (v,))[1], point, cotangent)

    return first_possible([native, by_columns])
