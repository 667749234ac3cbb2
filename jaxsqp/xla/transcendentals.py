"""Have XLA compute each sine, exponential or the like once.

It takes some of them for cheap, and repeats them in every loop that reads them. The cosine in the
derivative of a sine would then be computed again for each colour of each entry that it enters.
"""

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp.jaxprs.queries import shape_of
from jaxsqp.jaxprs.rewriting import Function, as_function, rewritten
from jaxsqp.xla.hints import apart

_TRANSCENDENTAL = """sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp expm1 log
    log1p logistic pow erf erfc erf_inv lgamma digamma bessel_i0e bessel_i1e"""


def transcendentals_stored(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program. Those of scalars are left, since each would be a loop to compile."""
    return rewritten(program, _is_transcendental, _stored, within=("jit", "scan", "while", "cond"))


def _is_transcendental(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _TRANSCENDENTAL.split() and bool(
        shape_of(equation.outvars[0])
    )


def _stored(equation: JaxprEqn) -> Function:
    return lambda *operands: list(map(apart, as_function(equation)(*operands)))
