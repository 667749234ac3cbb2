"""Rules that give the labels of an arithmetic primitive's result from those of its inputs."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxsqp.jaxprs.queries import kind_of, shape_of
from jaxsqp.sparsity.algebra import CONSTANT, ZERO, Algebra
from jaxsqp.sparsity.numerics import pad
from jaxsqp.sparsity.pattern import MAX_ENTRIES

Labels = np.ndarray


def _linear(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> Labels:
    return algebra.add_all(inputs)


def _smooth(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> Labels:
    return algebra.curve(algebra.add_all(inputs))


def _piecewise_constant(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> Labels:
    return algebra.add_all(map(algebra.jump, inputs))


def _piecewise_linear(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> Labels:
    labels = algebra.add_all(inputs)
    is_complex = kind_of(equation.invars[0]) == "c"  # |z| is curved
    return algebra.curve(labels) if is_complex else algebra.add(labels, algebra.jump(labels))


def _convert(algebra: Algebra, equation: JaxprEqn, labels: Labels) -> Labels:
    rounds = kind_of(equation.outvars[0]) in "biu"
    return algebra.jump(labels) if rounds else labels


def _bitcast(algebra: Algebra, equation: JaxprEqn, labels: Labels) -> Labels:
    entrywise = labels.shape == shape_of(equation.outvars[0])
    return algebra.curve(labels if entrywise else algebra.total([labels]))


def _integer_pow(algebra: Algebra, equation: JaxprEqn, labels: Labels) -> Labels:
    power = equation.params["y"]
    return np.asarray(CONSTANT) if power == 0 else labels if power == 1 else algebra.curve(labels)


def _reduction(finish: Callable[..., Labels]) -> Callable[..., Labels]:
    def rule(algebra: Algebra, equation: JaxprEqn, labels: Labels) -> Labels:
        axes = tuple(equation.params["axes"])
        return finish(algebra, equation, algebra.sum(labels, axes).squeeze(axes))

    return rule


def _cumulative(finish: Callable[..., Labels]) -> Callable[..., Labels]:
    def rule(algebra: Algebra, equation: JaxprEqn, labels: Labels) -> Labels:
        result = np.array(labels)
        sums = np.moveaxis(result, equation.params["axis"], 0)
        sums = sums[::-1] if equation.params["reverse"] else sums
        for level in range(max(len(sums) - 1, 0).bit_length()):
            sums[2**level :] = algebra.add(sums[2**level :], sums[: -(2**level)])
        return finish(algebra, equation, result)

    return rule


def _sort(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> Labels:
    lines = algebra.sum(algebra.add_all(inputs), [equation.params["dimension"]])
    return algebra.add(lines, algebra.jump(lines))


def _contract(algebra: Algebra, left: Labels, right: Labels) -> Labels:
    """The sum over the last axis of a broadcast product."""
    size = math.prod(np.broadcast_shapes(left.shape, right.shape))
    if size > max(MAX_ENTRIES // 2, left.size, right.size):
        # Too many terms to visit: the product of the sums holds them all, and more.
        left, right = (algebra.sum(side, [side.ndim - 1]) for side in (left, right))
    products = algebra.multiply(left, right)
    return algebra.sum(products, [products.ndim - 1])


def _dot_general(algebra: Algebra, equation: JaxprEqn, *sides: Labels) -> Labels:
    def as_matrices(side: Labels, summed: Sequence[int], batch: Sequence[int]) -> Labels:
        groups = batch, [i for i in range(side.ndim) if i not in (*summed, *batch)], summed
        sizes = [math.prod(side.shape[axis] for axis in group) for group in groups]
        return side.transpose([axis for group in groups for axis in group]).reshape(sizes)

    left, right = map(as_matrices, sides, *equation.params["dimension_numbers"])
    products = _contract(algebra, left[:, :, None], right[:, None])
    return products.reshape(shape_of(equation.outvars[0]))


def _convolve(algebra: Algebra, equation: JaxprEqn, signal: Labels, kernel: Labels) -> Labels:
    params, shape = equation.params, shape_of(equation.outvars[0])
    if params["feature_group_count"] * params["batch_group_count"] > 1 or 0 in shape:
        return algebra.curve(algebra.total([signal, kernel]))

    def padded(array: Labels, padding: Sequence[Sequence[int]], dilation: Sequence[int]) -> Labels:
        config = [(ends[0], ends[1], gap - 1) for ends, gap in zip(padding, dilation, strict=True)]
        return pad(array, np.asarray(ZERO), padding_config=[(0, 0, 0), (0, 0, 0), *config])

    signal_axes, kernel_axes, result_axes = params["dimension_numbers"]
    space = tuple(range(2, signal.ndim))
    signal = padded(signal.transpose(signal_axes), params["padding"], params["lhs_dilation"])
    kernel = padded(kernel.transpose(kernel_axes), [(0, 0)] * len(space), params["rhs_dilation"])
    windows = np.lib.stride_tricks.sliding_window_view(signal, kernel.shape[2:], space)
    windows = windows[(slice(None), slice(None), *(np.s_[::s] for s in params["window_strides"]))]
    windows = np.moveaxis(windows, 1, len(space) + 1)
    windows = windows.reshape(*windows.shape[: len(space) + 1], -1)
    kernel = kernel.reshape(len(kernel), *[1] * len(space), -1)
    return _contract(algebra, windows[:, None], kernel)[..., 0].transpose(np.argsort(result_axes))


def _triangular_solve(algebra: Algebra, equation: JaxprEqn, matrix: Labels, rhs: Labels) -> Labels:
    rows, columns = matrix.ndim - 2, matrix.ndim - 1
    inverse = algebra.curve(algebra.sum(matrix, [rows, columns]))
    solved_along = rows if equation.params["left_side"] else columns
    return algebra.multiply(inverse, algebra.sum(rhs, [solved_along]))


def _factorise(algebra: Algebra, equation: JaxprEqn, *inputs: Labels) -> list[Labels]:
    """Dense within each matrix of a batch."""
    batch = inputs[0].shape[: -1 if equation.primitive.name in _OF_VECTORS else -2]
    sums = [algebra.sum(array, range(len(batch), array.ndim)).reshape(batch) for array in inputs]
    labels = algebra.curve(algebra.add_all(sums))
    ranks = [len(shape_of(output)) for output in equation.outvars]
    return [labels.reshape(batch + (1,) * (rank - len(batch))) for rank in ranks]


_OF_VECTORS = ("lu_pivots_to_permutation", "tridiagonal_solve")
_FAMILIES: dict[Callable[..., Labels | list[Labels]], str] = {
    _linear: "add add_any sub neg real imag conj complex reduce_precision",
    _smooth: """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma
        erf erf_inv erfc exp exp2 expm1 igamma igammac lgamma log log1p logistic nextafter
        polygamma pow regularized_incomplete_beta rem rsqrt sin sinh sqrt square tan tanh zeta
        acospi asinpi atan2pi atanpi cospi exp2m1 fma fmuladd igamma_grad_a log2 log2p1
        one_minus_square polynomial sinpi tanpi""",
    _piecewise_constant: """and ceil eq eq_to floor ge gt is_finite le le_to lt lt_to ne not or
        round shift_left shift_right_arithmetic shift_right_logical sign stop_gradient xor""",
    _piecewise_linear: "abs clamp max min",
    _reduction(_linear): "reduce_sum",
    _reduction(_smooth): "reduce_prod",
    _reduction(_piecewise_constant): "argmax argmin reduce_and reduce_or reduce_xor",
    _reduction(_piecewise_linear): "reduce_max reduce_min",
    _cumulative(_linear): "cumsum",
    _cumulative(_smooth): "cumlogsumexp cumprod",
    _cumulative(_piecewise_linear): "cummax cummin",
    _factorise: "cholesky eig eigh geqrf householder_product lu qr svd " + " ".join(_OF_VECTORS),
}

ARITHMETIC: dict[str, Callable[..., Labels | list[Labels]]] = {
    **{name: rule for rule, names in _FAMILIES.items() for name in names.split()},
    "bitcast_convert_type": _bitcast,
    "conv_general_dilated": _convolve,
    "convert_element_type": _convert,
    "div": lambda algebra, _, top, bottom: algebra.multiply(top, algebra.curve(bottom)),
    "dot_general": _dot_general,
    "integer_pow": _integer_pow,
    "mul": lambda algebra, _, left, right: algebra.multiply(left, right),
    "sort": _sort,
    "triangular_solve": _triangular_solve,
}
"""The rule of each primitive, called with the algebra, the equation and its inputs' labels.

A result need only broadcast to the output's shape, and a single one serves all outputs.
"""
