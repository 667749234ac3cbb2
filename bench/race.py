"""Time solvers on the same instances, and count the speed only of those that solve them."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bench import peers
from bench.family import Family
from bench.solvers import SOUND
from bench.timing import in_turns


class Result(NamedTuple):
    instances: int
    seconds: float  # for each instance
    solved: float

    @property
    def rate(self) -> float:
        """Solves a second, or zero if too many were wrong."""
        return 1 / self.seconds if self.solved >= SOUND else 0.0


def race(
    family: Family, data: np.ndarray, calls: Mapping[str, Callable[[], np.ndarray]]
) -> dict[str, Result]:
    """Each call returns the minimisers of the first instances of `data`. One is `"ipopt"`."""
    timed, results = in_turns(calls), {}
    for name, (seconds, x) in timed.items():
        solved = peers.share_solved(family, data, x, timed["ipopt"].result)
        results[name] = Result(len(x), seconds / len(x), solved)
    return results


def lead(results: Mapping[str, Result]) -> float:
    """jaxsqp's speed as a multiple of the fastest sound peer's."""
    fastest = max(result.rate for name, result in results.items() if name != "jaxsqp")
    return results["jaxsqp"].rate / fastest if fastest else math.nan


def rows(family: str, results: Mapping[str, Result]) -> list[dict[str, object]]:
    return [
        {
            "family": family,
            "solver": name,
            "instances": result.instances,
            "µs each": 1e6 * result.seconds,
            "solved": f"{result.solved:.1%}",
            "times the fastest peer": lead(results) if name == "jaxsqp" else "",
        }
        for name, result in results.items()
    ]
