"""What the plots draw. The solutions are made up, so that nothing needs to be solved."""

import dataclasses
import sys

import jax
import matplotlib.pyplot as pyplot
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp

PATH = np.array([[2.0, 2], [1.5, 0], [-1, -1.5], [0.6, 0.8], [0, 0]], np.float32)


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def made_up(iterations=3, shaped=lambda x: x):
    used = np.arange(5) <= iterations
    falling = used * np.array([1, 1e-2, 1e-4, 0, 0])
    history = jaxsqp.History(
        shaped(PATH), used * 7.0, falling, falling, used * 1.0, falling, 0 * used
    )
    rest = dict.fromkeys(field.name for field in dataclasses.fields(jaxsqp.Solution))
    known = {
        "x": shaped(PATH[iterations]),
        "status": np.array(0),
        "iterations": np.array(iterations),
    }
    return jaxsqp.Solution(**rest | known | {"history": history})


def stacked(solutions):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def draw(ax):
    ax.figure.canvas.draw()  # matplotlib saves some of its warnings until now


def test_convergence_leaves_out_the_padding():
    objective, violation, _, step_length, _, _ = jaxsqp.plot_convergence(made_up()).axes
    draw(objective)
    assert_allclose(objective.lines[0].get_ydata(), [7] * 4)
    assert_allclose(violation.lines[0].get_ydata(), [1, 1e-2, 1e-4, 0])
    assert violation.get_yscale() == "symlog" and violation.get_ylim()[0] <= 0
    assert len(step_length.lines[0].get_ydata()) == 3


def test_convergence_of_labelled_solutions_and_nested_batches():
    batch = stacked([stacked([made_up(0), made_up(2)]), stacked([made_up(3), made_up(1)])])
    figure = jaxsqp.plot_convergence({"one": made_up(), "many": batch})
    draw(figure.axes[0])
    assert [len(line.get_ydata()) for line in figure.axes[0].lines] == [4, 1, 3, 4, 2]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["one", "many"]


def test_a_large_batch_is_thinned():
    assert len(jaxsqp.plot_convergence(stacked([made_up()] * 250)).axes[0].lines) == 100


def test_path_and_constraints_are_where_they_belong():
    ax = jaxsqp.plot_path(
        made_up(shaped=lambda x: {"a": x[..., 0], "b": x[..., 1:]}),
        lambda x, radius: x["a"] + x["b"][0],
        (1.0,),
        eq=lambda x, radius: x["a"] ** 2 + x["b"] ** 2 - radius**2,
        ineq=lambda x, radius: [x["b"][0] - x["a"] - 1, -1.0],
        bounds=(None, {"a": 2.25, "b": None}),
    )
    draw(ax)
    path, start, end = (line.get_xydata() for line in ax.lines)
    assert_allclose(path, PATH[:4])
    assert_allclose([*start, *end], PATH[[0, 3]])
    _, shade, line, bound, circle = (drawn.get_paths()[0] for drawn in ax.collections)
    assert_allclose(line.vertices @ [-1, 1], 1, atol=1e-3)
    assert_allclose(bound.vertices[:, 0], 2.25, atol=1e-3)
    assert_allclose(np.linalg.norm(circle.vertices, axis=1), 1, atol=1e-3)
    assert shade.contains_point((-1, 2)) and not shade.contains_point((0, 0))


def test_path_of_a_solve_that_never_moved_on_given_axes():
    _, ax = pyplot.subplots()
    assert jaxsqp.plot_path(made_up(0), lambda x: 0.0, ax=ax) is ax
    draw(ax)
    ax = jaxsqp.plot_path({"short": made_up(1)}, lambda x: x[0] ** 0.5, limits=((-1, 3), (0, 4)))
    draw(ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-1, 3), (0, 4))


def test_what_cannot_be_plotted_is_explained(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        jaxsqp.plot_convergence(dataclasses.replace(made_up(), history=None))
    with pytest.raises(ValueError, match="two variables, not 1"):
        jaxsqp.plot_path(made_up(shaped=lambda x: x[..., 0]), lambda x: x)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxsqp\[plot\]"):
        jaxsqp.plot_convergence(made_up())
