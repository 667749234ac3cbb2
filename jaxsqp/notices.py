"""Tell the user when speed is lost."""

import functools
import warnings


@functools.cache
def warn_once(message: str) -> None:
    """Python's own filter would not do: it forgets what it has shown whenever it is changed."""
    warnings.warn(message, stacklevel=2)
