"""Which derivatives may be nonzero, and which rows are linear, for every x and every `args`."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp import sparsity
from jaxsqp.jaxprs.fingerprint import digest
from jaxsqp.problem.autodiff.calculus import Calculus, Direct
from jaxsqp.problem.autodiff.parts import Part
from jaxsqp.sparsity import Pattern


@dataclasses.dataclass(frozen=True)
class Detector:
    """The functions with their concrete constants, whose zeros and indices detection can use."""

    calculus: Calculus
    digests: tuple[Hashable, ...]
    constants: tuple[Any, ...] = dataclasses.field(compare=False)  #: None where unknown

    @classmethod
    def of(cls, calculus: Calculus, data: Sequence[Any], arguments: int) -> "Detector":
        """The first of the data are `arguments`, which may change without a new analysis."""
        constants = tuple(
            None if index < arguments or isinstance(value, jax.core.Tracer) else value
            for index, value in enumerate(data)
        )
        return cls(calculus, tuple(None if c is None else digest(c) for c in constants), constants)

    @property
    def x(self) -> Any:
        """The abstract value of x."""
        return self.calculus.programs[0].input_types[0]

    def linear_rows(self) -> np.ndarray:
        return self._ask(sparsity.linear_rows, self._constraints, self.x)

    def is_quadratic(self) -> bool:
        """Whether the objective's gradient is certainly affine."""

        def gradient(data: Any, x: Array) -> Array:
            return self.calculus.gradient(data, x)[1]

        direct = isinstance(self.calculus, Direct)
        return direct and bool(self._ask(sparsity.linear_rows, gradient, self.x).all())

    def jacobian(self, n_rows: int) -> Pattern:
        """Raises `TooDense`."""
        if isinstance(self.calculus, Direct):
            return self._ask(sparsity.jacobian_pattern, self._constraints, self.x)
        parts = self.calculus.constraints
        starts = np.cumsum([0, *(part.size for part in parts)])
        blocks = zip(map(self._part_jacobian, parts), starts, strict=False)
        return _union([(b.rows + start, b.columns) for b, start in blocks], (n_rows, self.x.size))

    def hessian(self, n_rows: int) -> Pattern:
        """Both triangles. Raises `TooDense`."""
        if isinstance(self.calculus, Direct):

            def lagrangian(data: Any, x: Array, multipliers: Array) -> Array:
                objective, constraints = self.calculus.values(data, x)
                return objective + jnp.sum(multipliers * constraints)

            return self._ask(sparsity.hessian_pattern, lagrangian, self.x, self._vector(n_rows))
        halves = list(map(self._part_hessian, self.calculus.parts))
        return _union([*halves, *(half[::-1] for half in halves)], (self.x.size, self.x.size))

    def _constraints(self, data: Any, x: Array) -> Array:
        return self.calculus.values(data, x)[1]

    def _part_jacobian(self, part: Part) -> Pattern:
        if part.push is not None:
            return self._reach(part.push)
        return self._reach(part.pull).transposed()

    def _part_hessian(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        if part.curve is not None:
            return self._reach(part.curve)[:2]
        bend: Any = part.bend

        def form(data: Any, seeds: Array, x: Array, weights: Array) -> Array:
            return jnp.sum(weights * bend(data, x, *jnp.split(seeds, 2))[0])

        n = self.x.size
        inputs = self._vector(2 * n), self.x, self._vector(part.size)
        both = self._ask(sparsity.hessian_pattern, form, *inputs, of_values=True)
        across = both.where((both.rows < n) & (both.columns >= n))
        return across.rows, across.columns - n

    def _reach(self, derivative: Any) -> Pattern:
        """Which entries of its last seed each entry of a traced derivative depends on."""
        *others, seed = derivative.input_types

        def product(data: Any, seed: Array, *others: Array) -> Array:
            return derivative(data, *others, seed)[0]

        return self._ask(sparsity.jacobian_pattern, product, seed, *others, of_values=True)

    def _vector(self, size: int) -> Any:
        return self.x.update(shape=(size,))

    def _ask(self, question: Callable[..., Any], function: Any, *inputs: Any, **how: bool) -> Any:
        """Put to `structure` a function of the data, of its variable, and of unknown arrays."""
        types = {k: v for program in self.calculus.programs for k, v in program.data_types.items()}
        unknown = {slot: aval for slot, aval in types.items() if self.constants[slot] is None}

        def closed(variable: Array, others: Any, given: dict[int, Array]) -> Array:
            data = [given.get(slot, constant) for slot, constant in enumerate(self.constants)]
            return function(data, variable, *others)

        return question(closed, inputs[0], inputs[1:], unknown, **how)


def _union(entries: Sequence[Sequence[np.ndarray]], shape: tuple[int, int]) -> Pattern:
    rows, columns = (np.concatenate([[], *(pair[k] for pair in entries)]) for k in (0, 1))
    return Pattern.from_entries(rows, columns, shape)
