"""Watching a solve: the iteration table, the history, the progress bar and the error on failure.

Each is traced only when its option is on, so that a plain solve has no host callback.
"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.explanation import Ending, describe
from jaxsqp.options import Options
from jaxsqp.problem.tracing.functions import Shapes
from jaxsqp.sqp.state import LogEntry
from jaxsqp.status import SolveError, Status

_HEADER = "iter      objective  violation  kkt_error       step     radius      shift"


def empty_history(options: Options, x: Array) -> Array | None:
    """Room for every iterate, if that is wanted."""
    shape = (len(x) + len(LogEntry._fields), options.max_iter + 1, x.shape[-1])
    return jnp.zeros_like(x, shape=shape) if options.history else None


def log(
    options: Options, history: Any, x: Array, iteration: Array, status: Array, entry: LogEntry
) -> Array | None:
    """Print an iteration and add it to the history, where its number is not negative."""
    if options.verbose:
        jax.debug.callback(_print_rows, iteration >= 0, iteration, status, jnp.stack(entry))
    if history is None:
        return None
    row = jnp.where(iteration >= 0, iteration, options.max_iter + 1)
    entries = jnp.vstack([x, *entry])
    return history.at[:, row, jnp.arange(row.size)].set(entries, mode="drop")


def _print_rows(*arrays: Array) -> None:
    """A line for each instance that is running; in a batch, lanes are numbered on the right."""
    live, iteration, status, record = map(np.asarray, arrays)
    lines = [_HEADER] if (iteration[live] == 0).any() else []
    for lane in np.flatnonzero(live):
        objective, *others = record[:, lane]
        cells = [f"{iteration[lane]:4d} {objective:14.7e}", *(f"{v:10.2e}" for v in others)]
        cells += [f" lane {lane}"] if live.size > 1 else []
        cells += [f" {Status(status[lane]).name}"] if status[lane] != Status.RUNNING else []
        lines.append(" ".join(cells))
    print(*lines, sep="\n", flush=True)


def show_progress(finished: Array, size: int) -> None:
    """Redraw the progress bar."""
    jax.debug.callback(functools.partial(_draw_bar, size), finished)


def _draw_bar(size: int, finished: Array) -> None:
    done = int(finished)
    bar = ("#" * (30 * done // size)).ljust(30, ".")
    print(f"\r[{bar}] {done:,}/{size:,}", end="\n" * (done == size), file=sys.stderr, flush=True)


def raise_on_failure(shapes: Shapes, endings: Ending) -> None:
    """Raise from within a compiled program if any instance failed. JAX wraps the error."""
    check = functools.partial(check_success, shapes)
    failed = jnp.any(endings.status != Status.SUCCESS)
    lax.cond(failed, lambda: jax.debug.callback(check, endings), lambda: None)


def check_success(shapes: Shapes, endings: Ending) -> None:
    """Raise `SolveError` if any of these concrete endings, along the first axis, is a failure."""
    failed = np.asarray(endings.status) != Status.SUCCESS
    if failed.any():
        first = jax.tree.map(lambda leaf: np.asarray(leaf)[failed.argmax()], endings)
        many = f"{failed.sum()} of {failed.size} solves failed, the first with"
        start = many if failed.size > 1 else "The solve failed with"
        raise SolveError(f"{start} {describe(shapes, first)}")
