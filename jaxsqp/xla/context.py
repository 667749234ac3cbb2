"""The settings of JAX under which the user's functions, their rules and the solver are traced."""

import contextlib
from collections.abc import Iterator

import jax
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
