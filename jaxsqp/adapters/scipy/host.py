"""Functions that JAX cannot trace, called on the host from within the compiled solver."""

import contextlib
import contextvars
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.adapters.scipy.differences import Differences

Numeric = Callable[[np.ndarray], Any]

#: The compiled solver is given a function's key as data, so that it can serve other functions.
_FUNCTIONS: "weakref.WeakValueDictionary[int, HostFunction]" = weakref.WeakValueDictionary()


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For this thread. One small solve that Python steps through gains nothing from a GPU."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
    with home.enable_x64(True), jax.default_device(device):
        yield


class Host:
    """What the host functions of one solve share: where they may be called, and the first error."""

    def __init__(self, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x0, self.lower, self.upper = x0.clip(lower, upper), lower, upper
        self._context, self._lock = contextvars.copy_context(), threading.Lock()
        self._error: BaseException | None = None

    def near(self, x: np.ndarray) -> np.ndarray:
        """A point within the bounds that is about 0.1% from x, in no special direction."""
        size = np.maximum(np.abs(x), np.where(self.x0 == 0, 1, np.abs(self.x0).clip(max=1)))
        move = size * np.random.default_rng(0).uniform(5e-4, 1e-3, x.size)
        return np.where(x + move <= self.upper, x + move, np.maximum(x - move, self.lower))

    def call(self, function: Callable[[], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Call from any of XLA's threads as if from the user's: in turn, and with its settings.

        XLA would wrap an exception in one of its own. So it gets NaN, and `check` raises it.
        """
        with self._lock, float64_on_cpu():
            try:
                if self._error is None:
                    return self._context.run(function)
            except BaseException as error:
                self._error = error
        return np.full(shape, np.nan)

    def check(self, result: Any) -> Any:
        """Wait for a result, and raise what a function raised on the way to it."""
        jax.block_until_ready(result)
        if self._error is not None:
            raise self._error
        return result


class HostFunction:
    """A vector function of a NumPy array, which JAX can call and differentiate once."""

    def __init__(self, host: Host, name: str, fun: Numeric, jac: Numeric | None) -> None:
        self.host, self.name, self._fun = host, name, fun
        self._last = host.x0.tobytes(), _floats(name, fun(host.x0.copy())).ravel()
        self.size, self.calls, self.slopes = self._last[1].size, 1, 0
        self.jac = jac or Differences(self.values, host.lower, host.upper)
        _FUNCTIONS[id(self)] = self

    def __call__(self, x: Array) -> Array:
        return _traced(self.size, jnp.asarray(np.array([id(self)], np.uint64).view(np.uint32)), x)

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() != self._last[0]:  # the solver asks for one point several times
            values = _floats(self.name, self._fun(x.copy())).ravel()
            self._last, self.calls = (x.tobytes(), values), self.calls + 1
        return _shaped(self.name, self._last[1], (self.size,))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        name, self.slopes = f"The jac of {self.name}", self.slopes + 1
        return _shaped(name, _floats(name, self.jac(x.copy())), (self.size, x.size))


def _floats(name: str, result: Any) -> np.ndarray:
    if result is None or np.iscomplexobj(result):
        raise TypeError(f"{name} must return real numbers, not {result!r}.")
    return np.array(result.toarray() if hasattr(result, "toarray") else result, float)


def _shaped(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise ValueError(f"{name} must return the shape {shape}, not {array.shape}.")
    return array.reshape(shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(size: int, key: Array, x: Array) -> Array:
    return _ask((size,), key, x)


@_traced.defjvp
def _traced_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (key, x), (_, change) = primals, tangents
    return _traced(size, key, x), _ask((size, x.size), key, x) @ change


def _ask(shape: tuple[int, ...], key: Array, x: Array) -> Array:
    """The values or the Jacobian, whichever has this shape.

    Floats travel as their bits, since a thread of XLA's would round them to float32.
    """
    bits = jax.lax.bitcast_convert_type(x, np.uint32)
    result = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    answer = jax.pure_callback(_callback(shape), result, key, bits, vmap_method="sequential")
    return jax.lax.bitcast_convert_type(answer, np.float64)


@functools.cache  # a new callback would be a new program to compile
def _callback(shape: tuple[int, ...]) -> Callable[[Array, Array], np.ndarray]:
    def answer(key: Array, bits: Array) -> np.ndarray:
        function = _FUNCTIONS[np.asarray(key).view(np.uint64).item()]
        method = function.values if len(shape) == 1 else function.jacobian
        floats = function.host.call(lambda: method(np.asarray(bits).view(float).ravel()), shape)
        return np.ascontiguousarray(floats).view(np.uint32).reshape(*shape, 2)

    return answer
