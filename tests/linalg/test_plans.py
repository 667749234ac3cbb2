"""What a plan costs, and the program that it becomes."""

import jax
import numpy as np
import pytest
from sparse_patterns import SMALL, arrow, factorise_and_solve, mesh, pendulum

from jaxsqp.jaxprs.queries import equations
from jaxsqp.linalg.sparse import analyse, ordering
from jaxsqp.linalg.sparse.plan import least_nanoseconds


def tables(plan):
    layout = plan.factorisation[0].tables
    return layout.before + layout.after


def padded_terms(plan):
    return sum(table.reads[:, 2:].size // 3 for table in tables(plan))


def steps(plan):
    """The number of sequential steps in a factorisation and its solve."""
    tables = plan.factorisation[0].tables
    in_blocks = -(-plan.top // plan.side) * (plan.side + 2)
    return sum(len(table.writes) for table in tables.before + tables.after) + in_blocks


def traced(plan, lanes=8):
    entries, vector = np.ones((len(plan.rows), lanes)), np.ones((len(plan.order), lanes))
    solve = lambda entries, vector: factorise_and_solve(plan, entries, vector, 0.0, vector)[1]
    return jax.jit(solve).trace(entries, vector)


@pytest.mark.parametrize("pattern", [pendulum, lambda rows: arrow(rows + 5, 5)])
def test_work_is_linear_in_the_horizon_and_in_the_rows_and_little_is_padding(pattern):
    short, long = (analyse(*pattern(size)) for size in (500, 5000))
    assert padded_terms(long) < 11 * padded_terms(short)
    terms = np.count_nonzero(tables(long)[0].reads[:, 2:]) // 3
    assert padded_terms(long) < 1.8 * terms


@pytest.mark.parametrize("pattern", [pendulum(200), mesh(25), SMALL["dense"]])
def test_predictions_are_near_what_is_built(pattern):
    plan = analyse(*pattern)
    assert 0.9 < plan.stored / plan.factorisation[0].tables.size < 2
    assert 0.9 < plan.table_bytes / tables(plan)[0].reads.nbytes < 3


def test_the_program_does_not_depend_on_the_pattern():
    plans = (analyse(*SMALL[name]) for name in ("dense", "arrow", "chain", "mesh"))
    assert len({len(list(equations(traced(plan).jaxpr))) for plan in plans}) == 1


def test_heavy_fill_goes_to_blocks():
    plan = analyse(*np.tril_indices(400, -1), 400)
    assert plan.top > 300 and plan.table_bytes < 2**20


def test_a_hopeless_pattern_is_not_given_to_minimum_degree(monkeypatch):
    thorough = analyse(*mesh(30))
    monkeypatch.setattr(ordering, "SCREENED_ORDER", 0)
    assert analyse(*mesh(30)).stored == thorough.stored
    monkeypatch.setattr(ordering, "HOPELESS_FILL", 1000)
    hasty = analyse(*mesh(30))
    assert thorough.stored < hasty.stored < 3 * thorough.stored
    assert sorted(hasty.order) == list(range(900))


def test_steps_on_an_accelerator_grow_like_the_logarithm_of_the_horizon():
    plans = [analyse(*pendulum(horizon), accelerator=True) for horizon in (100, 10_000)]
    assert steps(plans[1]) <= min(100, 3 * steps(plans[0]))
    assert padded_terms(plans[1]) < 5 * plans[1].table_bytes / 20


@pytest.mark.parametrize("pattern", [pendulum(100), (*np.tril_indices(400, -1), 400)])
def test_an_accelerator_gets_counted_loops_and_nothing_of_the_cpu(pattern):
    program = traced(analyse(*pattern, accelerator=True))
    assert "while" not in {equation.primitive.name for equation in equations(program.jaxpr)}
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    for word in ("xla_cpu", "inlineable", "callback", "lapack"):
        assert word not in text


@pytest.mark.parametrize(("rows", "columns"), [([1], [1]), ([0, 1], [1, 0]), ([1, 1], [0, 0])])
def test_an_entry_on_the_diagonal_or_given_twice_is_refused(rows, columns):
    with pytest.raises(ValueError, match="one triangle only"):
        analyse(rows, columns, 2)


@pytest.mark.parametrize("name", SMALL)
def test_no_plan_beats_the_bound(name):
    rows, columns, size = SMALL[name]
    assert least_nanoseconds(len(rows), size) <= analyse(rows, columns, size).nanoseconds
