"""The rules of a banded ordering, and its width where the best is known."""

import numpy as np
import pytest

from jaxsqp.structure import Pattern, band_ordering


def ordered(jacobian, hessian):
    """Order two dense masks, and check every promise that an ordering makes."""
    patterns = (Pattern.from_entries(*np.nonzero(m), m.shape) for m in (jacobian, hessian))
    order, bandwidth, border = band_ordering(*patterns)
    height, width = jacobian.shape
    assert sorted(order) == list(range(width + height))
    band, edge = np.split(order, [order.size - border])
    assert list(edge >= width) == sorted(edge >= width)
    kkt = np.block([[hessian, jacobian.T], [jacobian, np.zeros((height, height))]])
    rows, columns = np.nonzero(kkt[np.ix_(band, band)])
    assert np.abs(rows - columns).max(initial=0) == bandwidth
    assert (rows > columns)[band[rows] >= width].all()
    return bandwidth, border


def shuffled(jacobian, hessian, seed):
    rows, columns = map(np.random.default_rng(seed).permutation, jacobian.shape)
    return jacobian[np.ix_(rows, columns)], hessian[np.ix_(columns, columns)]


def control(steps, states, controls):
    """Each new state depends on all states and controls of the step before."""
    stage = states + controls
    jacobian = np.kron(np.eye(steps, steps + 1), np.ones((states, stage)))
    jacobian += np.kron(np.eye(steps, steps + 1, 1), np.eye(states, stage))
    return jacobian, np.kron(np.eye(steps + 1), np.ones((stage, stage)))


def test_a_shuffled_chain_is_recovered():
    hessian = sum(np.eye(50, k=k) for k in range(-2, 3))
    assert ordered(*shuffled(np.zeros((0, 50)), hessian, 0)) == (2, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("states", "controls"), [(1, 1), (2, 1), (4, 1), (6, 3)])
def test_shuffling_hardly_changes_the_band(states, controls, seed):
    problem = control(30, states, controls)
    by_stage = 3 * states + controls - 1  # each state followed by its row, then the controls
    plain, mixed = sum(ordered(*problem)), sum(ordered(*shuffled(*problem, seed)))
    assert max(plain, mixed) <= by_stage + 1 and abs(mixed - plain) <= 2


def test_a_shared_parameter_and_a_budget_row_go_to_the_border():
    jacobian, hessian = control(40, 2, 1)
    bandwidth, _ = ordered(jacobian, hessian)
    jacobian, hessian = (np.pad(m, (0, 1), constant_values=1) for m in (jacobian, hessian))
    found, border = ordered(*shuffled(jacobian, hessian, 0))
    assert border == 2 and found <= bandwidth + 1


@pytest.mark.parametrize("seed", range(20))
def test_rules_hold_for_any_pattern(seed):
    random = np.random.default_rng(seed)
    height, width, density = random.integers(60), random.integers(1, 60), random.random() ** 4
    half = random.random((width, width)) < density
    _, border = ordered(random.random((height, width)) < density, half | half.T)
    assert border <= 32


def test_unknowns_that_touch_nothing():
    assert ordered(np.zeros((2, 3)), np.zeros((3, 3))) == (0, 0)
