"""What the traced program tells of a problem, and the choice of back end by predicted cost."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from jaxsqp import sparsity
from jaxsqp.jaxprs.context import canonical
from jaxsqp.jaxprs.fingerprint import digest
from jaxsqp.linalg import dense
from jaxsqp.linalg.sparse_matrices import Layout
from jaxsqp.options import Options
from jaxsqp.problem.autodiff.coloured import Colouring
from jaxsqp.problem.autodiff.patterns import Detector

#: Dense algebra that takes less than this is not worth the time that detecting a pattern takes.
CHEAP_NANOSECONDS = 2000
#: Dense algebra is more accurate and compiles sooner, so sparse must be this many times as fast.
SPARSE_GAIN = 1.2
DENSE_ENTRIES = 4000**2  #: beyond this many in W and J, dense algebra must be asked for by name
SPARSE_BYTES = 2**31  #: the most that the factors of one instance and their tables may take


@dataclasses.dataclass(frozen=True)
class Compression:
    """How to compute the nonzero derivatives, and how to factorise them."""

    patterns: Hashable
    colouring: Colouring = dataclasses.field(compare=False)
    layout: Layout = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Analysis:
    linear: tuple[bool, ...]  #: for each constraint
    quadratic: bool  #: whether all are, and so is the objective's gradient
    sparse: Compression | None  #: None for dense algebra
    label: str  #: for `Solution.linear_algebra`


def may_be_sparse(n: int, m: int, options: Options) -> bool:
    """Whether patterns are looked for, with this many variables and constraints."""
    if options.hessian == "bfgs" or options.linear_algebra == "dense":
        return False
    return options.linear_algebra != "auto" or dense.nanoseconds(n, m) > CHEAP_NANOSECONDS


@functools.lru_cache(maxsize=32)
@canonical()
def analyse(detector: Detector, options: Options) -> Analysis:
    """Find the linear rows and the back end. The result holds for every x and every `args`."""
    x, linear, choice = detector.x, detector.linear_rows(), options.linear_algebra
    n, m = x.size, linear.size
    found = functools.partial(
        Analysis, tuple(linear.tolist()), bool(linear.all()) and detector.is_quadratic()
    )
    dense_fits = choice == "dense" or (choice == "auto" and n * (n + m) <= DENSE_ENTRIES)
    reason, advice = "BFGS is dense", "Use Options(hessian='exact')"
    if may_be_sparse(n, m, options):
        try:
            layout = _layout(detector, m, options)
        except sparsity.TooDense as error:
            reason, advice = str(error), "Give the patterns in Options(sparsity=...)"
        else:
            banded = choice == "banded" or (choice == "auto" and sparsity.is_band(*layout.graph))
            if dense_fits and not banded and _dense_is_better(layout):
                return found(None, "dense")
            patterns = tuple(map(digest, (*layout.jacobian[:2], *layout.hessian[:2])))
            colouring = Colouring.of(detector.calculus, layout.jacobian, layout.hessian)
            return found(Compression(patterns, colouring, layout), "banded" if banded else "sparse")
    elif detector.calculus.lack:
        reason, advice = f"{detector.calculus.lack}, and {reason}", "Give it second derivatives"
    if dense_fits:
        return found(None, "dense")
    gigabytes = x.dtype.itemsize / 1e9
    raise ValueError(
        f"This problem has {n:,} variables and {m:,} constraints, and cannot use sparse algebra: "
        f"{reason}. Its dense matrices take {n * (n + m) * gigabytes:.2g} GB, and are chosen only "
        f"up to 4,000 variables or {DENSE_ENTRIES * gigabytes:.2g} GB. {advice}, or insist "
        "with Options(linear_algebra='dense')."
    )


def _dense_is_better(layout: Layout) -> bool:
    m, n = layout.jacobian.shape
    return dense.nanoseconds(n, m) < SPARSE_GAIN * layout.nanoseconds


def _layout(detector: Detector, m: int, options: Options) -> Layout:
    """Raises `TooDense` if the patterns cannot be found, or their factors cannot fit."""
    n = detector.x.size
    if options.sparsity is None:
        empty = _given("hessian", ((), ()), (n, n))
        layout = Layout(
            empty if detector.calculus.lack else detector.hessian(m), detector.jacobian(m)
        )
    else:
        rows, columns = ((), ()) if detector.calculus.lack else options.sparsity.hessian
        hessian = _given("hessian", (np.r_[rows, columns], np.r_[columns, rows]), (n, n))
        layout = Layout(hessian, _given("jacobian", options.sparsity.jacobian, (m, n)))
    plan = layout.cpu_plan
    needed = plan.stored * detector.x.dtype.itemsize + plan.table_bytes
    if needed > SPARSE_BYTES:
        raise sparsity.TooDense(
            f"its factors would take {needed / 1e9:.2g} GB, over the limit of "
            f"{SPARSE_BYTES / 1e9:.2g} GB"
        )
    return layout


def _given(name: str, entries: tuple, shape: tuple[int, int]) -> sparsity.Pattern:
    try:
        return sparsity.Pattern.from_entries(entries[0], entries[1], shape)
    except ValueError as error:
        raise ValueError(f"Sparsity.{name} has an index outside its shape, {shape}.") from error
