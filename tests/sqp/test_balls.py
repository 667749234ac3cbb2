import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxsqp.sqp.qp.balls import NORMS

ORDERS = {"l1": (1, np.inf), "l2": (2, 2), "linf": (np.inf, 1)}
PROJECT = {name: jax.jit(norm.project) for name, norm in NORMS.items()}
entries = st.floats(-1e3, 1e3).map(lambda value: round(value, 6))


@pytest.mark.parametrize("name", NORMS)
@settings(derandomize=True, deadline=None, database=None)
@given(arrays(float, (5, 1), elements=entries), entries.map(abs) | st.sampled_from([0.0, np.inf]))
def test_projection_is_the_nearest_point_of_the_ball(name, point, radius):
    primal, dual = ORDERS[name]
    with jax.enable_x64():
        projected = np.asarray(PROJECT[name](point, np.array([radius])).point)[:, 0]
    moved = point[:, 0] - projected
    assert np.linalg.norm(projected, dual) <= radius * (1 + 1e-12)
    if np.linalg.norm(point[:, 0], dual) <= radius:
        np.testing.assert_allclose(moved, 0, atol=1e-9)
    else:  # nearest, since no point of the ball goes further in the direction of `moved`
        support = radius * np.linalg.norm(moved, primal)
        np.testing.assert_allclose(moved @ projected, support, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("name", NORMS)
def test_face_gives_the_derivative_of_the_projection(name, x64):
    rng = np.random.default_rng(0)
    points, nudge, radius = rng.normal(size=(5, 40)), rng.normal(size=(5, 40)), np.ones(40)
    face = PROJECT[name](points, radius)
    chex.assert_equal_shape([face.point, face.free, points])
    along = np.where(face.free, nudge, 0)
    if face.normal is not None:
        along = along - face.normal * np.sum(face.normal * along, axis=0)
    ahead = PROJECT[name](points + 1e-7 * nudge, radius).point
    shrink = 1 if face.shrink is None else face.shrink
    np.testing.assert_allclose((ahead - face.point) / 1e-7, shrink * along, atol=1e-5)
