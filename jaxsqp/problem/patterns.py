"""Which derivatives may be nonzero, and which rows are linear, for every x and every `args`."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.jaxprs.fingerprint import digest
from jaxsqp.problem.autodiff.calculus import Calculus
from jaxsqp.problem.autodiff.parts import Part
from jaxsqp.problem.tracing.program import DataTable
from jaxsqp.sparsity.detection import hessian_pattern, jacobian_pattern, linear_rows
from jaxsqp.sparsity.pattern import Pattern


@dataclasses.dataclass(frozen=True)
class Detector:
    """The functions with their concrete constants, whose zeros and indices detection can use."""

    calculus: Calculus
    digests: tuple[Hashable, ...]
    constants: tuple[Any, ...] = dataclasses.field(compare=False)  #: None where unknown

    @classmethod
    def of(cls, calculus: Calculus, table: DataTable) -> "Detector":
        """The arguments count as unknown, so they may change without a new analysis."""
        constants = tuple(
            None if index < len(table.arguments) or isinstance(value, jax.core.Tracer) else value
            for index, value in enumerate(table.data)
        )
        return cls(calculus, tuple(None if c is None else digest(c) for c in constants), constants)

    @property
    def x(self) -> Any:
        """The abstract value of x."""
        return self.calculus.program.input_types[0]

    def linear_rows(self) -> np.ndarray:
        return self._ask(linear_rows, lambda data, x: self.calculus.values(data, x)[1], self.x)

    def is_quadratic(self) -> bool:
        """Whether the objective's gradient is certainly affine."""
        calculus = self.calculus
        return calculus.is_plain and bool(self._ask(linear_rows, calculus.gradient, self.x).all())

    def has_quadratic_rows(self, m: int) -> bool:
        """Whether the gradient of each of the m rows is certainly affine."""
        gradient, weights = self.calculus.transpose_times, self.x.update(shape=(m,))
        return self.calculus.is_plain and self._ask(linear_rows, gradient, self.x, weights).all()

    def jacobian(self) -> Pattern:
        """Raises `TooDense`."""
        parts = self.calculus.parts[1:]
        starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
        blocks = zip(map(self._jacobian, parts), starts, strict=False)
        entries = [(block.rows + start, block.columns) for block, start in blocks]
        return _union(entries, (starts[-1], self.x.size))

    def hessian(self) -> Pattern:
        """Both triangles. Raises `TooDense`."""
        halves = list(map(self._hessian, self.calculus.curved_parts))
        return _union([*halves, *(half[::-1] for half in halves)], (self.x.size, self.x.size))

    def _jacobian(self, part: Part) -> Pattern:
        if self.calculus.is_plain:
            return self._ask(jacobian_pattern, part.values, self.x)
        return self._reach(part.vjp).transposed() if part.jvp is None else self._reach(part.jvp)

    def _hessian(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        if self.calculus.is_plain:
            return self._ask(hessian_pattern, part.values, self.x)[:2]
        if part.hvp is not None:
            return self._reach(part.hvp)[:2]
        second_jvp: Any = part.second_jvp

        def form(data: Any, seeds: Array, x: Array) -> list[Array]:
            return second_jvp(data, x, *jnp.split(seeds, 2))

        n = self.x.size
        seeds = self.x.update(shape=(2 * n,))
        both = self._ask(hessian_pattern, form, seeds, self.x, of_values=True)
        across = both.where((both.rows < n) & (both.columns >= n))
        return across.rows, across.columns - n

    def _reach(self, derivative: Any) -> Pattern:
        """Which entries of its last seed each entry of a traced derivative depends on."""
        *others, seed = derivative.input_types

        def product(data: Any, seed: Array, *others: Array) -> Array:
            return derivative(data, *others, seed)[0]

        return self._ask(jacobian_pattern, product, seed, *others, of_values=True)

    def _ask(self, question: Callable[..., Any], function: Any, *inputs: Any, **how: bool) -> Any:
        """Put to `sparsity` a function of the data, of its variable, and of unknown arrays."""
        types = self.calculus.data_types
        unknown = {slot: aval for slot, aval in types.items() if self.constants[slot] is None}

        def closed(variable: Array, others: Any, given: dict[int, Array]) -> Array:
            data = [given.get(slot, constant) for slot, constant in enumerate(self.constants)]
            return function(data, variable, *others)

        return question(closed, inputs[0], inputs[1:], unknown, **how)


def _union(entries: Sequence[Sequence[np.ndarray]], shape: tuple[int, int]) -> Pattern:
    rows, columns = (np.concatenate([[], *(pair[k] for pair in entries)]) for k in (0, 1))
    return Pattern.from_entries(rows, columns, shape)
