"""Pictures of a solve, drawn from its history."""

import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.api.solution import History, Solution
from jaxsqp.problem.tracing.trees import PyTree, Shape, flat_bounds, flatten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST = 100  #: solves of a batch that are drawn
_GRID = 200  #: points along each side of a contour plot
_OF_ITERATES = {"objective": "objective", "violation": "violation", "kkt_error": "KKT error"}
_OF_STEPS = {"step_length": "step length ρ", "radius": "radius r", "shift": "shift p"}


class _Curve(NamedTuple):
    """One solve's history without its padding, its flat `x`, and how to draw them."""

    history: History
    answer: np.ndarray
    style: dict[str, Any]


def plot_convergence(solution: Solution | Mapping[str, Solution]) -> "Figure":
    """Plot the objective, violation, KKT error, step length, radius and shift at each iteration.

    Args:
        solution: One solved with `Options(history=True)`, or a dict from labels to several. Of a
            batch, up to 100 evenly spaced solves are drawn.

    Returns:
        A matplotlib figure with six panels.
    """
    pyplot, curves = _pyplot(), _curves(solution)
    figure, axes = pyplot.subplots(2, 3, figsize=(10, 5), sharex=True, layout="constrained")
    for ax, (name, title) in zip(axes.flat, (_OF_ITERATES | _OF_STEPS).items(), strict=True):
        end = -1 if name in _OF_STEPS else None  # no step leaves the last iterate
        series = [getattr(curve.history, name)[:end] for curve in curves]
        for values, curve in zip(series, curves, strict=True):
            ax.plot(values, **curve.style)
        if name != "objective":
            _logarithmic(ax, np.concatenate(series))
        ax.set_title(title)
        ax.grid(alpha=0.3)
        ax.locator_params(axis="x", integer=True, nbins=6)
    figure.supxlabel("iteration", fontsize="medium")
    if isinstance(solution, Mapping):
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def plot_path(
    solution: Solution | Mapping[str, Solution],
    fun: Callable[..., Any],
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the iterates of a problem in two variables over the contours of its objective.

    Equalities are black curves. What the inequalities and the bounds forbid is shaded. Each path
    runs from a white disc to a star, which is at `solution.x`.

    Args:
        solution: As for `plot_convergence`.
        fun: The objective, as it was given to `minimize`.
        args: Likewise.
        eq: Likewise.
        ineq: Likewise.
        bounds: Likewise.
        limits: The range of each variable. By default, a little more than the paths cover.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    pyplot, curves = _pyplot(), _curves(solution)
    first = jax.tree.map(lambda leaf: leaf[0], curves[0].history.x)
    shape = Shape.of(first)
    if shape.size != 2:
        raise ValueError(f"plot_path needs a problem in two variables, not {shape.size}.")
    paths = [_columns(curve.history.x) for curve in curves]
    dtype = jnp.result_type(paths[0])
    (lower, _), (upper, _) = flat_bounds(bounds, shape, dtype)

    def evaluate(point: Array) -> tuple[Array, ...]:
        x = shape.restore(point)
        results = (None if g is None else g(x, *args) for g in (fun, eq, ineq))
        objective, equal, less = (flatten(result, dtype) for result in results)
        return objective, equal, jnp.concatenate([less, lower - point, point - upper])

    ticks = [np.linspace(low, high, _GRID) for low, high in limits or _window(np.vstack(paths))]
    points = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2).astype(dtype)
    fields = jax.device_get(jax.jit(jax.vmap(evaluate, out_axes=1))(points))
    ax = ax or pyplot.subplots(figsize=(6, 5), layout="constrained")[1]
    _draw_problem(ax, ticks, *(field.reshape(len(field), _GRID, _GRID) for field in fields))
    for path, curve in zip(paths, curves, strict=True):
        ax.plot(*path.T, **curve.style)
        ax.plot(*path[0], "o", color=curve.style["color"], markerfacecolor="white", ms=9)
        ax.plot(*curve.answer, "*", color=curve.style["color"], mec="black", ms=13, zorder=3)
    ax.set(xlim=ticks[0][[0, -1]], ylim=ticks[1][[0, -1]], xlabel="$x_0$", ylabel="$x_1$")
    if isinstance(solution, Mapping):
        ax.legend()
    return ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'jaxsqp[plot]'.") from error
    return pyplot


def _curves(solutions: Solution | Mapping[str, Solution]) -> list[_Curve]:
    labelled: Mapping[Any, Solution]
    labelled = solutions if isinstance(solutions, Mapping) else {None: solutions}
    curves = []
    for number, (label, solution) in enumerate(labelled.items()):
        if solution.history is None:
            raise ValueError("This solution has no history. Solve with Options(history=True).")
        solution = jax.device_get(solution)
        batch, size = solution.status.shape, solution.status.size
        # Open markers of different shapes keep curves visible where they coincide.
        marked = {"marker": "osx+"[number % 4], "markersize": 5, "fillstyle": "none"}
        style = {"alpha": 0.4, "linewidth": 1} if size > 1 else marked
        for pick in np.linspace(0, size - 1, min(size, _MOST)).round().astype(int):
            one = jax.tree.map(operator.itemgetter(np.unravel_index(pick, batch)), solution)
            history = jax.tree.map(operator.itemgetter(slice(one.iterations + 1)), one.history)
            answer = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(one.x)])
            identity = {"color": f"C{number}", "label": None if pick else label}
            curves.append(_Curve(history, answer, style | identity))
    return curves


def _logarithmic(ax: "Axes", values: np.ndarray) -> None:
    """A log scale with room for exact zeros, which are common. A narrow range stays linear."""
    positive = values[np.isfinite(values) & (values > 0)].astype(float)
    if positive.size and positive.max() > 20 * positive.min():
        least = max(positive.min(), 1e-20 * positive.max())
        height = 1 + np.log10(positive.max() / least) / 6  # keeps zero's label clear of the next
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=height)
        ax.locator_params(axis="y", numticks=6)
    else:
        ax.update_datalim([(0, 0)])


def _columns(iterates: PyTree) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(iterates)])


def _window(points: np.ndarray) -> np.ndarray:
    """The range of each variable, with a margin."""
    points = np.where(np.isfinite(points), points, 0)
    low, high = points.min(axis=0), points.max(axis=0)
    span = np.where(high > low, high - low, (high - low).max() or 1)
    return np.stack([low - span / 4, high + span / 4], axis=1)


def _draw_problem(
    ax: "Axes", ticks: list[np.ndarray], objective: np.ndarray, eq: np.ndarray, ineq: np.ndarray
) -> None:
    finite = objective[np.isfinite(objective)]
    if finite.size and finite.min() < finite.max():
        # Quantiles spread the lines over the picture, however steep the objective is.
        levels = np.unique(np.quantile(finite, np.linspace(0.1, 0.98, 14) ** 2))
        ax.contour(*ticks, objective[0], levels, colors="0.7", linewidths=0.7, linestyles="solid")
    ax.contourf(*ticks, ineq.max(axis=0), [0, np.inf], colors="firebrick", alpha=0.12)
    for rows, colour in (ineq, "firebrick"), (eq, "black"):
        for row in rows:
            if (row < 0).any() and (row > 0).any():
                ax.contour(*ticks, row, [0], colors=colour, linewidths=1.2)
