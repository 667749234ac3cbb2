"""Rules for `scan` and `while`."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxsqp.jaxprs.queries import largest_array, live, scan_counts, shape_of
from jaxsqp.sparsity.algebra import Algebra, Label, Value, flatten
from jaxsqp.sparsity.pattern import MAX_ENTRIES

Run = Callable[[Algebra, ClosedJaxpr, Sequence[Value]], list[Value]]

_SHORT_SCAN = 16  # following so few steps is quicker than tracing the body again
_LONGEST_WHILE = 100_000


def scan(run: Run, algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    """Follow a scan: all steps at once if it is long, and otherwise one by one."""
    params = equation.params
    body, length = params["jaxpr"], params["length"]
    fixed, carried = scan_counts(equation)
    constants, state = inputs[:fixed], inputs[fixed : fixed + carried]

    def in_step_order(value: Value) -> Value:
        order = np.s_[:: -1 if params["reverse"] else 1]
        return Value(value.labels[order], None if value.known is None else value.known[order])

    if length == 0:
        return [*state, *(Value.unknown(shape_of(out)) for out in equation.outvars[carried:])]
    slices = [in_step_order(value) for value in inputs[fixed + carried :]]
    results = None
    if length > _SHORT_SCAN:
        results = _all_at_once(run, algebra, body, length, constants, state, slices)
    if results is None:
        outputs = []
        for step in range(length):
            results = run(algebra, body, [*constants, *state, *(s.at(step) for s in slices)])
            state = tuple(results[:carried])
            outputs.append(results[carried:])
        results = [*state, *map(_stack, zip(*outputs, strict=True))]
    return [*results[:carried], *map(in_step_order, results[carried:])]


def _all_at_once(
    run: Run,
    algebra: Algebra,
    body: ClosedJaxpr,
    length: int,
    constants: Sequence[Value],
    state: Sequence[Value],
    slices: Sequence[Value],
) -> list[Value] | None:
    """Follow the body once, under `vmap` over the steps, unless its arrays would be too large."""
    axes = [None] * len(constants) + [0] * (len(state) + len(slices))
    shapes = [
        jax.ShapeDtypeStruct(aval.shape if axis is None else (length, *aval.shape), aval.dtype)
        for aval, axis in zip(body.in_avals, axes, strict=True)
    ]
    if length * sum(value.labels.size for value in state) > MAX_ENTRIES // 10:
        return None
    try:
        every_step = jax.vmap(jaxpr_as_fun(body), tuple(axes), axis_size=length)
        batched = live(jax.make_jaxpr(every_step)(*shapes))
    except (NotImplementedError, ValueError):  # some primitive has no batching rule
        return None
    if largest_array(batched) > MAX_ENTRIES:
        return None

    counters = _counters(run, algebra, body, length, constants, state, slices)
    others = [i for i in range(len(state)) if i not in counters]
    other_shapes = [state[i].labels.shape for i in others]
    results: list[Value] = []

    def steps(labels: np.ndarray) -> np.ndarray:
        states = counters | dict(zip(others, _unflatten(labels, other_shapes), strict=True))
        results[:] = run(
            algebra, batched, [*constants, *map(states.__getitem__, sorted(states)), *slices]
        )
        columns = [results[i].labels.reshape(length, state[i].labels.size) for i in others]
        return np.hstack([np.empty((length, 0), Label), *columns])

    algebra.recur(steps, flatten(state[i].labels for i in others), length)
    return [*(value.at(-1) for value in results[: len(state)]), *results[len(state) :]]


def _counters(
    run: Run,
    algebra: Algebra,
    body: ClosedJaxpr,
    length: int,
    constants: Sequence[Value],
    state: Sequence[Value],
    slices: Sequence[Value],
) -> dict[int, Value]:
    """The parts of the state that are known at every step, with their values before each."""
    known = [i for i, value in enumerate(state) if value.known is not None]
    if not known:
        return {}
    counting, history, current = live(body, known), [], list(state)
    blank = [Value.unknown(value.labels.shape) for value in state]
    for step in range(length):
        current = [value if i in known else blank[i] for i, value in enumerate(current)]
        history.append([current[i] for i in known])
        results = run(algebra, counting, [*constants, *current, *(s.at(step) for s in slices)])
        for i, result in zip(known, results, strict=True):
            current[i] = result
        if any(result.known is None for result in results):
            state = [blank[i] if now.known is None else state[i] for i, now in enumerate(current)]
            return _counters(run, algebra, body, length, constants, state, slices)
    return dict(zip(known, map(_stack, zip(*history, strict=True)), strict=True))


def while_loop(run: Run, algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    """Follow a loop while its condition is known, then allow any number of further steps."""
    params = equation.params
    condition, body = live(params["cond_jaxpr"]), live(params["body_jaxpr"])
    split, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    condition_constants, constants, state = inputs[:split], inputs[split:fixed], [*inputs[fixed:]]
    for _ in range(_LONGEST_WHILE):
        (goes_on,) = run(algebra, condition, [*condition_constants, *state])
        if goes_on.known is not None and not goes_on.known.any():
            return state
        if goes_on.known is None or not goes_on.known.all():
            break
        state = run(algebra, body, [*constants, *state])

    shapes = [value.labels.shape for value in state]

    def step(labels: np.ndarray) -> np.ndarray:
        results = run(algebra, body, [*constants, *_unflatten(labels, shapes)])
        return flatten(result.labels for result in results)

    state = _unflatten(algebra.invariant(step, flatten(v.labels for v in state)), shapes)
    (goes_on,) = run(algebra, condition, [*condition_constants, *state])
    stop = algebra.jump(goes_on.labels)  # under `vmap`, one for each lane on the leading axes
    return [Value(algebra.add(value.labels.T, stop.T).T) for value in state]


def _stack(values: Sequence[Value]) -> Value:
    known = [value.known for value in values if value.known is not None]
    if len(known) == len(values):
        return Value.of(np.stack(known))
    return Value(np.stack([value.labels for value in values]))


def _unflatten(labels: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[Value]:
    parts = np.split(labels, np.cumsum([math.prod(shape) for shape in shapes], dtype=int), axis=-1)
    return [
        Value(part.reshape(labels.shape[:-1] + shape))
        for part, shape in zip(parts[:-1], shapes, strict=True)
    ]
