"""What the traced program tells of a problem, and the choice of back end by predicted cost."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from jaxsqp.jaxprs.context import canonical
from jaxsqp.jaxprs.fingerprint import digest
from jaxsqp.linalg import dense
from jaxsqp.linalg.matrices import PRODUCTS
from jaxsqp.linalg.sparse.costs import CPU
from jaxsqp.linalg.sparse.plan import least_nanoseconds
from jaxsqp.linalg.sparse_matrices import Layout
from jaxsqp.options import Options
from jaxsqp.problem.patterns import Detector
from jaxsqp.problem.stages import Stages
from jaxsqp.sparsity.bands import is_band
from jaxsqp.sparsity.colouring import Colouring
from jaxsqp.sparsity.pattern import Pattern, TooDense

#: Dense algebra that takes less than this is not worth the time that detecting a pattern takes.
CHEAP_NANOSECONDS = 2000
#: Dense algebra is more accurate and compiles sooner, so sparse must be this many times as fast.
SPARSE_GAIN = 1.2
MOST_QUADRICS = 4  #: the rows whose constant Hessians are each kept, and then only summed
DENSE_ENTRIES = 4000**2  #: beyond this many in W and J, dense algebra must be asked for by name
MATRIX_FREE_ROWS = 1000  #: beyond this many dense rows, so must matrix-free algebra
SPARSE_BYTES = 2**31  #: the most that the factors of one instance and their tables may take


@dataclasses.dataclass(frozen=True)
class SparseStructure:
    """How to compute the nonzero derivatives, and how to factorise them."""

    patterns: Hashable  #: a digest of them, by which it compares
    jacobian: Colouring = dataclasses.field(compare=False)
    hessian: Colouring = dataclasses.field(compare=False)
    layout: Layout = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Analysis:
    linear: tuple[bool, ...]  #: for each constraint
    quadratic: bool  #: whether all are, and so is the objective's gradient
    sparse: SparseStructure | None  #: None for dense and for matrix-free algebra
    label: str  #: for `Solution.linear_algebra`
    quadrics: tuple[int, ...] = ()  #: the nonlinear rows, if they are few and all are quadratic
    may_be_dense: bool = False  #: whether the options and the size allow that too

    @property
    def matrix_free(self) -> bool:
        return self.label == "matrix_free"

    def on(self, cpu: bool) -> "Analysis":
        """The back end was chosen for a CPU. On an accelerator each step of a table is a launch."""
        if cpu or self.sparse is None or not self.may_be_dense:
            return self
        (m, n), plan = self.sparse.layout.jacobian.shape, self.sparse.layout.accelerator_plan
        steps = sum(len(table.writes) for table in plan.factorisation[0].tables.before)
        if dense.accelerator_steps(n, m) > steps:
            return self
        return dataclasses.replace(self, sparse=None, label="dense")


def may_be_sparse(n: int, m: int, options: Options) -> bool:
    """Whether patterns are looked for, with this many variables and constraints."""
    if options._secant or options.linear_algebra in ("dense", "matrix_free"):
        return False
    return options.linear_algebra != "auto" or dense.nanoseconds(n, m) > CHEAP_NANOSECONDS


@functools.lru_cache(maxsize=32)
@canonical()
def analyse(detector: Detector, options: Options, squares: int, stages: Stages | None) -> Analysis:
    """Find the linear rows and the back end. The result holds for every x and every `args`."""
    x, linear, choice = detector.x, detector.linear_rows(), options.linear_algebra
    n, m, why_no_hessian = x.size, linear.size, detector.calculus.why_no_hessian
    # Its subproblems are solved inexactly, so a QP takes steps like any other problem.
    matrix_free = Analysis(tuple(linear.tolist()), False, None, "matrix_free")
    if choice == "matrix_free" or options.hessian == "lbfgs":
        return matrix_free
    found = functools.partial(
        Analysis, tuple(linear.tolist()), bool(linear.all()) and detector.is_quadratic()
    )
    dense_fits = choice == "dense" or (choice == "auto" and n * (n + m) <= DENSE_ENTRIES)
    reason, advice = "BFGS is dense", "Use Options(hessian='exact')"
    if may_be_sparse(n, m, options):
        try:
            layout = _layout(detector, m, options, stages)
            if dense_fits and _dense_is_better(layout):
                curved = tuple(np.flatnonzero(~linear).tolist())
                few = 0 < len(curved) <= MOST_QUADRICS and detector.has_quadratic_rows(m)
                return found(None, "dense", curved if few else ())
            sparse = _structure(detector, layout)
        except TooDense as error:
            reason, advice = str(error), "Give the patterns in Options(sparsity=...)"
        else:
            banded = choice == "banded" or (choice == "auto" and is_band(*layout.graph))
            label = "banded" if banded else "sparse"
            return found(sparse, label, may_be_dense=dense_fits and not options.sparsity)
    elif why_no_hessian:
        reason, advice = f"{why_no_hessian}, and {reason}", "Give it second derivatives"
    if dense_fits:
        return found(None, "dense")
    if choice == "auto" and m - squares <= MATRIX_FREE_ROWS:
        return matrix_free
    gigabytes = x.dtype.itemsize / 1e9
    raise ValueError(
        f"This problem has {n:,} variables and {m:,} constraints, and cannot use sparse algebra: "
        f"{reason}. Its dense matrices take {n * (n + m) * gigabytes:.2g} GB, and are chosen only "
        f"up to 4,000 variables or {DENSE_ENTRIES * gigabytes:.2g} GB, and matrix-free algebra "
        f"only up to {MATRIX_FREE_ROWS:,} constraints. {advice}, or insist with "
        "Options(linear_algebra='dense') or 'matrix_free'."
    )


def _dense_is_better(layout: Layout) -> bool:
    m, n = layout.jacobian.shape
    limit = dense.nanoseconds(n, m) / SPARSE_GAIN
    products = PRODUCTS * CPU.term * (layout.hessian.rows.size + layout.jacobian.rows.size)
    # A bound spares a small dense problem the ordering, and with it the import of SciPy.
    least = products + least_nanoseconds(layout.graph[0].size, n + m)
    return limit < least or limit < layout.nanoseconds


def _layout(detector: Detector, m: int, options: Options, stages: Stages | None) -> Layout:
    """Raises `TooDense` if the patterns cannot be found."""
    n, given = detector.x.size, options.sparsity
    if detector.calculus.why_no_hessian:
        hessian = Pattern.from_entries((), (), (n, n))
    elif given is None:
        hessian = detector.hessian() if stages is None else stages.hessian(detector.hessian)
    else:
        rows, columns = given.hessian
        hessian = _given("hessian", (np.r_[rows, columns], np.r_[columns, rows]), (n, n))
    if given is not None:
        return Layout(hessian, _given("jacobian", given.jacobian, (m, n)))
    jacobian = detector.jacobian() if stages is None else stages.jacobian(detector.jacobian)
    return Layout(hessian, jacobian)


def _structure(detector: Detector, layout: Layout) -> SparseStructure:
    """Raises `TooDense` if the factors cannot fit."""
    plan = layout.cpu_plan
    needed = plan.stored * detector.x.dtype.itemsize + plan.table_bytes
    if needed > SPARSE_BYTES:
        raise TooDense(
            f"its factors would take {needed / 1e9:.2g} GB, over the limit of "
            f"{SPARSE_BYTES / 1e9:.2g} GB"
        )
    only_reverse = any(part.jvp is None for part in detector.calculus.parts[1:])
    return SparseStructure(
        tuple(map(digest, (*layout.jacobian[:2], *layout.hessian[:2]))),
        Colouring.of_jacobian(layout.jacobian, only_reverse),
        Colouring.of_hessian(layout.hessian),
        layout,
    )


def _given(name: str, entries: tuple, shape: tuple[int, int]) -> Pattern:
    try:
        return Pattern.from_entries(entries[0], entries[1], shape)
    except ValueError as error:
        raise ValueError(f"Sparsity.{name} has an index outside its shape, {shape}.") from error
