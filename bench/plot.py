"""The figure of throughput against batch size."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.race import Result

_COLOURS = {"jaxsqp": "C0", "sqpmethod": "C1", "fatrop": "C2", "ipopt": "C3", "fatrop-staged": "C4"}


def plot_throughput(
    curves: Mapping[str, Mapping[int, Mapping[str, Result]]], hardware: str, path: Path
) -> None:
    """A panel for each family, from its results by batch size and solver."""
    figure = Figure(figsize=(max(8, 3.6 * len(curves)), 3.8), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    lines = {}
    for panel, (family, by_size) in zip(panels, curves.items(), strict=True):
        sizes = np.array(list(by_size))
        for solver in by_size[sizes[0]]:
            results = [by_size[size][solver] for size in sizes]
            rates = np.array([result.rate or np.nan for result in results])
            whole = sizes == [result.instances for result in results]
            panel.loglog(sizes, rates, ".:", color=_COLOURS[solver])
            (lines[solver],) = panel.loglog(
                sizes[whole], rates[whole], "o-", color=_COLOURS[solver]
            )
        panel.set(title=family, xlabel="batch size")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("solves a second")
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    figure.supxlabel(
        f"{hardware}. Dotted: timed on the first instances of the batch.", size="small"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
