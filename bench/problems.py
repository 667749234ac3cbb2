"""The problems of the catalogue, as flat functions: CUTEst, power grids and quadratic programs.

The catalogue says where each problem lives, the sign of its inequalities (sif2jax uses both), and
the best value known for it.
"""

import csv
import dataclasses
import functools
import importlib
import importlib.machinery
import importlib.util
import operator
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

import jaxsqp
from bench import quadratic
from bench.family import Family
from bench.grids import Grid
from bench.ops import JAX

MAX_ITER = 500
SMALL_SETS = "equality", "general", "wide"  # those that can be checked with dense matrices


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f(x) subject to eq(x) = 0, ineq(x) <= 0 and lower <= x <= upper."""

    name: str
    f: Callable[[Array], Array]
    eq: Callable[[Array], Array]
    ineq: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    best: float | None

    @functools.cached_property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of variables, equalities and inequalities."""
        _, *rows = self.stacked.args
        return self.x0.size, *(jax.eval_shape(operator.call, c, self.x0).size for c in rows)

    @functools.cached_property
    def stacked(self) -> Partial:
        """The objective, the equalities and the inequalities in one vector, as a function of x.

        It is a pytree, so that problems that differ only in their data can share compiled code.
        """
        functions = self.f, self.eq, self.ineq
        return Partial(_stack, *(f if isinstance(f, Partial) else Partial(f) for f in functions))

    def constraints(self, eq: Callable[..., Array], ineq: Callable[..., Array]) -> dict[str, Any]:
        """Keywords for `minimize`, without the kinds of constraint that this problem lacks."""
        return {"eq": eq if self.sizes[1] else None, "ineq": ineq if self.sizes[2] else None}

    def random(self, seed: int) -> np.random.Generator:
        """A stream that does not depend on which other problems are run."""
        return np.random.default_rng([seed, *self.name.encode()])


def _stack(f: Partial, eq: Partial, ineq: Partial, x: Array) -> Array:
    return jnp.hstack([f(x), eq(x), ineq(x)])


def row_multipliers(multipliers: jaxsqp.Multipliers) -> np.ndarray:
    """Those of the equalities and then the inequalities, in one vector."""
    return np.hstack([np.zeros(0), *jax.tree.leaves((multipliers.eq, multipliers.ineq))])


@functools.cache
def catalogue() -> dict[str, dict[str, str]]:
    with Path(__file__).with_name("catalogue.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def select(names: Sequence[str]) -> list[str]:
    """The problems that these names of sets and of problems stand for."""
    sets = {row["set"] for row in catalogue().values()}
    if unknown := set(names) - sets - set(catalogue()):
        sys.exit(f"Neither a set {sorted(sets)} nor in bench/catalogue.csv: {sorted(unknown)}")
    rows = [row for name, row in catalogue().items() if name in names or row["set"] in names]
    files = [quadratic.path(row["class"]) for row in rows if row["module"] == "quadratic"]
    if missing := [file for file in files if not file.is_file()]:
        sys.exit(f"There is no {missing[0]}. Set {quadratic.FOLDER} as bench/README.md explains.")
    return [row["name"] for row in rows]


def all_small(names: Sequence[str]) -> bool:
    return all(catalogue()[name]["set"] in SMALL_SETS for name in names)


def load(name: str) -> Problem:
    """The problem, with its constants in the precision that JAX is now set to."""
    row = catalogue()[name]
    read = {"grids": _grid, "quadratic": quadratic.read}.get(row["module"])
    fields = read(row["class"]) if read else _cutest(row)
    return Problem(name, **fields, best=float(row["best"]) if row["best"] else None)


def instances(family: Family, data: np.ndarray) -> Iterator[Problem]:
    """Each instance of a family as a problem of its own."""

    def part(index: int) -> Callable[[Array, Array], Array]:
        return lambda a, x: _flat(family.model(JAX, x, a)[index])

    parts = [part(index) for index in range(3)]
    bounds = (np.broadcast_to(b, family.x0.shape) for b in family.bounds or (-np.inf, np.inf))
    rest = *bounds, family.x0, None
    return (Problem("", *(Partial(function, a) for function in parts), *rest) for a in data)


def _grid(case: str) -> dict[str, Any]:
    grid = Grid(case)
    f, eq, ineq = (lambda x, i=i: grid.model(JAX, jnp.asarray(x))[i] for i in range(3))
    return {"f": f, "eq": eq, "ineq": ineq, "lower": grid.lower, "upper": grid.upper, "x0": grid.x0}


def _cutest(row: dict[str, str]) -> dict[str, Any]:
    source = getattr(_import_alone(f"sif2jax.cutest.{row['module']}"), row["class"])()
    x0, args, bounds = np.asarray(source.y0, float), source.args, getattr(source, "bounds", None)
    constraint = getattr(source, "constraint", lambda x: (None, None))
    lower, upper = (-np.inf, np.inf) if bounds is None else bounds
    sign = 1.0 if row["sign"] == "le" else -1.0
    return {
        "f": lambda x: jnp.asarray(source.objective(x, args), float).reshape(()),
        "eq": lambda x: _flat(constraint(x)[0]),
        "ineq": lambda x: sign * _flat(constraint(x)[1]),
        "lower": np.broadcast_to(np.asarray(lower, float), x0.shape),
        "upper": np.broadcast_to(np.asarray(upper, float), x0.shape),
        "x0": x0,
    }


def _import_alone(module: str) -> types.ModuleType:
    """Import one module without its packages, which build every problem and take a minute."""
    # Afresh each time, since an earlier import may have made its constants in float32.
    for name in [name for name in sys.modules if name.partition(".")[0] == "sif2jax"]:
        del sys.modules[name]
    root = Path(importlib.util.find_spec("sif2jax").submodule_search_locations[0])
    parts = module.split(".")
    for depth in range(1, len(parts)):
        spec = importlib.machinery.ModuleSpec(".".join(parts[:depth]), None, is_package=True)
        spec.submodule_search_locations = [str(root.joinpath(*parts[1:depth]))]
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    return importlib.import_module(module)


def _flat(tree: Any) -> Array:
    return jnp.zeros(0) if tree is None else ravel_pytree(tree)[0].astype(float)
