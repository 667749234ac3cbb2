"""Keep XLA from computing a value again in every loop that reads it.

It does so with all that it takes for cheap. The cosine in the derivative of a sine is then
computed for each colour of each entry that it enters, and a long sum is compiled many times over.
"""

import collections
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxsqp.jaxprs.queries import shape_of
from jaxsqp.jaxprs.rewriting import Function, as_function, rewritten
from jaxsqp.xla.hints import apart

_TRANSCENDENTAL = """sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp expm1 log
    log1p logistic pow erf erfc erf_inv lgamma digamma bessel_i0e bessel_i1e"""
_ARITHMETIC = ("add", "add_any", "sub", "mul", "div")
#: XLA does not repeat these.
_STORED_ANYWAY = ("jit", "scan", "while", "cond", "reduce_sum", "dot_general", "scatter-add")
#: A loop of its own must save this many repeated operations. With 60, a power grid gets a tenth
#: more fusions and compiles no sooner.
LOOP_OPERATIONS = 150


def without_recomputation(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with each transcendental array stored, and each long shared expression."""
    shared = _long_and_shared(program)

    def chosen(equation: JaxprEqn) -> bool:
        return id(equation) in shared or _is_transcendental(equation)

    return rewritten(program, chosen, _stored, within=("jit", "scan", "while", "cond"))


def _long_and_shared(program: ClosedJaxpr) -> set[int]:
    """The identities of the equations whose results would cost more to repeat than to store."""
    operands = [{a for a in equation.invars if isinstance(a, Var)} for equation in program.eqns]
    readers = collections.Counter(variable for each in operands for variable in each)
    lengths: dict[Any, int] = {}  # of the expression that gives a variable from stored ones
    found = set()
    for equation, variables in zip(program.eqns, operands, strict=True):
        name, length = equation.primitive.name, 1 + sum(lengths.get(v, 0) for v in variables)
        if name in _ARITHMETIC and length * (readers[equation.outvars[0]] - 1) >= LOOP_OPERATIONS:
            found.add(id(equation))
        elif name not in _STORED_ANYWAY and not _is_transcendental(equation):
            lengths.update(dict.fromkeys(equation.outvars, length))
    return found


def _is_transcendental(equation: JaxprEqn) -> bool:
    """Those of scalars do not count, since each would be a loop to compile."""
    name = equation.primitive.name
    return name in _TRANSCENDENTAL.split() and bool(shape_of(equation.outvars[0]))


def _stored(equation: JaxprEqn) -> Function:
    return lambda *operands: list(map(apart, as_function(equation)(*operands)))
