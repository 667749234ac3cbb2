"""Warnings, which point at the user's line."""

import functools
import inspect
import warnings

_LIBRARIES = {"jaxsqp", "jax", "optax", "scipy", "contextlib"}


def warn(message: str) -> None:
    """At the first caller outside the adapters and transformations, however many there are."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@functools.cache
def warn_once(message: str) -> None:
    """Python's own filter would not do: it forgets what it has shown whenever it is changed."""
    warn(message)
