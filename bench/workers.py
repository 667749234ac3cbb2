"""Run each task in a process of its own, so that a crash or a hang costs that task alone."""

import argparse
import json
import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Row = dict[str, Any]
Work = Callable[[Any], Iterator[Row]]

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["jaxsqp", "equinox", "scipy.optimize"])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each result")
    parser.add_argument("--out", type=Path, help="write each result as a line of JSON")


def each(work: Work, names: Sequence[str], cli: argparse.Namespace) -> Iterator[Row]:
    """The rows that `work` yields for every name, as the workers finish."""
    pool = ThreadPoolExecutor(cli.jobs)
    try:
        with open(cli.out or os.devnull, "w") as out:
            tasks = {pool.submit(isolated, work, name, cli.timeout): name for name in names}
            for task in as_completed(tasks):
                for row in task.result():
                    named = {"name": tasks[task]} | row
                    print(json.dumps(named), file=out, flush=True)
                    yield named
    finally:
        pool.shutdown(cancel_futures=True)


def isolated(work: Work, task: Any, timeout: float | None = None) -> list[Row]:
    """The rows of `work(task)`. If it ends early, the last one holds only an `error`."""
    ours, theirs = _CONTEXT.Pipe(duplex=False)
    child = _CONTEXT.Process(target=_serve, args=(work, task, theirs), daemon=True)
    child.start()
    theirs.close()
    rows = []
    try:
        while ours.poll(timeout):
            if (row := ours.recv()) is None:
                return rows
            rows.append(row)
        return [*rows, {"error": "timeout"}]
    except EOFError:
        return [*rows, {"error": "crash"}]
    finally:
        child.kill()
        child.join()
        ours.close()


def _serve(work: Work, task: Any, parent: Connection) -> None:
    try:
        for row in work(task):
            parent.send(row)
    except Exception as error:
        parent.send(failure(error))
    parent.send(None)


def failure(error: Exception) -> Row:
    return {"error": repr(error)[:200]}


def peak_bytes() -> int:
    """The most memory that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
