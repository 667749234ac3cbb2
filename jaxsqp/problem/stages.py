"""The structure of multiple shooting, which is known even where detection sees none."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsqp.sparsity.pattern import Pattern, TooDense, ranges


@dataclasses.dataclass(frozen=True)
class Stages:
    """A function's terms read the variables of one stage. But the first rows are *links*: row i is
    variable i, less a function of the stage before."""

    variables: tuple[int, ...]  #: the stage of each
    rows: tuple[int, ...]  #: the stage that each reads
    links: int

    def jacobian(self, detect: Callable[[], Pattern]) -> Pattern:
        return self._within(detect, np.array(self.rows, int), self.links)

    def hessian(self, detect: Callable[[], Pattern]) -> Pattern:
        return self._within(detect, np.array(self.variables), 0)

    def _within(self, detect: Callable[[], Pattern], stages: np.ndarray, links: int) -> Pattern:
        """The detected entries that the structure allows or, if detection fails, all of those."""
        variables = np.array(self.variables)
        try:
            found = detect()
        except TooDense:
            order = np.argsort(variables, kind="stable")
            first, last = (np.searchsorted(variables[order], stages, s) for s in ("left", "right"))
            (rows, places), own = ranges(first, last - first), np.arange(links)
            shape = len(stages), len(variables)
            return Pattern.from_entries(np.r_[rows, own], np.r_[order[places], own], shape)
        linked = (found.rows == found.columns) & (found.rows < links)
        return found.where(linked | (stages[found.rows] == variables[found.columns]))
