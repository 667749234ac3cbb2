"""A traced function that compares by what it computes, and whose closures have become data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxsqp.jaxprs.context import canonical, preview
from jaxsqp.jaxprs.fingerprint import fingerprint
from jaxsqp.jaxprs.queries import blank, equations, live, shape_of
from jaxsqp.jaxprs.rewriting import rewritten
from jaxsqp.jaxprs.rules import has_own_rule
from jaxsqp.problem.tracing.closures import hoisted
from jaxsqp.problem.tracing.collectives import precomputed

Parameters = Sequence[Any] | Mapping[int, Any]


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that equals any other with the same operations, so that `jit` can reuse its work.

    It is called as `(data, *inputs)`. The programs of a problem share one tuple of data: the
    arrays in `args`, and then the values that the functions and their rules closed over.
    """

    fingerprint: Hashable
    slots: tuple[int, ...]  #: the data that it reads: its constants, and then its last arguments
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    @classmethod
    def of(cls, jaxpr: Jaxpr, slots: Sequence[int]) -> "Program":
        # In recent versions of JAX a jaxpr holds its constants, which here are data.
        jaxpr = blank(jaxpr).jaxpr
        return cls(fingerprint(jaxpr), tuple(slots), jaxpr)

    def __call__(self, data: Parameters, *inputs: Array) -> list[Array]:
        values, closed = [data[slot] for slot in self.slots], len(self.jaxpr.constvars)
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, values[:closed]))(*inputs, *values[closed:])

    def only(self, outputs: Sequence[int]) -> "Program":
        """The program for some of the outputs."""
        return Program.of(live(blank(self.jaxpr), outputs).jaxpr, self.slots)

    def quiet(self) -> "Program":
        """The program without its prints, which each of its derivatives would repeat."""
        jaxpr = rewritten(self.jaxpr, _is_print, lambda _: lambda *_: [])
        return dataclasses.replace(self, jaxpr=jaxpr)

    @property
    def size(self) -> int:
        """The number of entries in its outputs."""
        return sum(math.prod(shape_of(output)) for output in self.jaxpr.outvars)

    @property
    def input_types(self) -> list[Any]:
        """The abstract values of the inputs."""
        count = len(self.jaxpr.constvars) + len(self.jaxpr.invars) - len(self.slots)
        return [variable.aval for variable in self.jaxpr.invars[:count]]

    @property
    def data_types(self) -> dict[int, Any]:
        """Those of the data that it reads."""
        variables = *self.jaxpr.constvars, *self.jaxpr.invars[len(self.input_types) :]
        return {slot: v.aval for slot, v in zip(self.slots, variables, strict=True)}

    @functools.cached_property
    def has_own_rule(self) -> bool:
        """Whether its derivatives depend on code that the fingerprint does not see."""
        return any(map(has_own_rule, equations(self.jaxpr)))

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of its operations, at any depth."""
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))


def staged(function: Callable[..., Any], *inputs: Any) -> tuple[ClosedJaxpr, Any]:
    """A function's jaxpr, and the shapes of its results."""
    trace = jax.make_jaxpr(function, return_shape=True)
    with canonical():
        try:
            program, shapes = trace(*inputs)
        except NotImplementedError as error:
            if "custom_vjp3" not in str(error):
                raise
            with preview("custom_vjp3", True):  # `defremat` exists only there
                program, shapes = trace(*inputs)
        return hoisted(program), shapes


class DataTable:
    """The data of the programs of one problem, which grows as they are added."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.arguments = tuple(arguments)
        self.data = list(arguments)
        self._slots: dict[int, int] = {}

    def add(self, program: ClosedJaxpr) -> Program:
        """Take in a jaxpr whose last inputs are the arguments."""
        if any(e.primitive.name == "check" and not e.params["debug"] for e in equations(program)):
            raise NotImplementedError(
                "jaxsqp cannot carry a checkify.check through its iterations. Check the data "
                "before the call and solution.x after it, or use checkify.debug_check, which is "
                "made at the solution. To keep x in a function's domain, give bounds."
            )
        program = precomputed(program, self.arguments)
        for constant in program.consts:
            if self._slots.setdefault(id(constant), len(self.data)) == len(self.data):
                self.data.append(_array(constant))
        slots = [self._slots[id(constant)] for constant in program.consts]
        return Program.of(program.jaxpr, [*slots, *range(len(self.arguments))])


def _is_print(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("debug_callback", "debug_print")


def _array(constant: Any) -> Any:
    if hasattr(jax.typeof(constant), "inner_aval"):
        raise TypeError(
            "The functions use a mutable array from outside, which the solver cannot follow. "
            "Read it first, and give them its value: ref[...]."
        )
    return constant
