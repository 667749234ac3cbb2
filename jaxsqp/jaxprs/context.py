"""The settings of JAX under which the user's functions, their rules and the solver are traced."""

import contextlib
import gc
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.experimental
from jax._src import config

#: These previews of JAX's next defaults compute the same as the present ones, but hide rules and
#: loops in objects that can be neither compared nor read for sparsity.
PREVIEWS = ("custom_jvp3", "custom_vjp3", "remat3", "scan3")


def preview(name: str, on: bool) -> contextlib.AbstractContextManager:
    """Switch a preview on or off in this thread, if this version of JAX has it."""
    return getattr(config, name, contextlib.nullcontext)(on)


@contextlib.contextmanager
def canonical() -> Iterator[None]:
    """With no preview, and with full precision: a GPU would multiply float32 matrices in TF32."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.default_matmul_precision("highest"))
        for name in PREVIEWS:
            stack.enter_context(preview(name, False))
        yield


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause Python's collector. A trace makes many objects and no garbage, and would spend a
    quarter of its time on scanning them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class TraceContext(NamedTuple):
    """What a primitive of ours carries from where it is bound to where its body is traced. A
    program may be lowered after the `with` block that it was traced in has ended."""

    x64: bool

    @classmethod
    def current(cls) -> "TraceContext":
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
