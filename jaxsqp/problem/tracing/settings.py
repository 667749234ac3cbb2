"""Carry JAX's settings from where a primitive of ours is bound to where its body is traced."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.experimental

from jaxsqp.xla.context import canonical


class Settings(NamedTuple):
    """A program may be lowered after the `with` block that it was traced in has ended."""

    x64: bool

    @classmethod
    def current(cls) -> "Settings":
        return cls(bool(jax.config.jax_enable_x64))  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """With them, canonically, and with JAX's usual promotion rules."""
        home = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
        with (
            home.enable_x64(self.x64),
            canonical(),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
