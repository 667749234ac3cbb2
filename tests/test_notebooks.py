"""Run each notebook in a fresh kernel, and check that what its text says is true."""

import textwrap
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# Each runs after its notebook's last cell.
CLAIMS = {
    "1_first_solve": """
        assert solution.success and impossible.status == jaxsqp.Status.INFEASIBLE
        assert abs(solution.x - jnp.array([0.7864, 0.6177])).max() < 1e-3  # as SLSQP finds
        assert abs(measured / predicted - 1) < 0.05
    """,
    "2_maratos_effect": """
        for name in "shifted", "correction", "watchdog":
            assert solutions[name].success and abs(solutions[name].x[0] - 1) < 1e-6
            assert solutions[name].iterations < solutions["classical"].iterations
    """,
    "3_inverse_kinematics": """
        assert solutions.success.size == 100_000 and solutions.success.mean() > 0.999
        assert misses[solutions.success].max() < 1e-4
    """,
    "4_swing_up": """
        assert abs(converged["states"][-1] - UPRIGHT).max() < 0.05 and converged["solved"].all()
        assert abs(quick["cost"].sum() / converged["cost"].sum() - 1) < 0.02
        assert abs(quick["states"][:, 0]).max() < TRACK + 1e-2
    """,
    "5_learning_a_cost": """
        assert learnt.success.all() and abs(jnp.exp(log_weights) / HIDDEN - 1).max() < 0.05
        assert abs(stuck).max() < 1e-12 and abs(smoothed).max() > 1e-5
    """,
    "6_quadrotor_with_soft_constraints": """
        assert soft.success.all() and hard.success.tolist() == [True] * 3 + [False] * 2
        assert abs(soft.x["states"] - hard.x["states"])[0].max() < 1e-5
        assert jax.vmap(intrusion)(soft.x)[:3].max() < 1e-7
        assert abs(soft.multipliers.ineq[3:, 0].max(axis=1) - 100).max() < 1e-6
    """,
    "7_power_flow_prices": """
        assert cases.success.all() and abs(extra_cost / prices[0, 7] - 1) < 1e-3
        low = prices[np.argmin(loads.sum(axis=1))]
        assert full.any() and low.max() / low.min() < 1.05 < prices[peak].max() / prices[peak].min()
    """,
    "8_on_a_gpu": """
        assert len(agreement) >= 2 and min(agreement.values()) > 0.95
    """,
}


def has_picture(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    if path.stem != "3_inverse_kinematics":  # the others spend their time compiling
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert has_picture(notebook), "Store the notebook with its outputs."
    notebook.cells.append(nbformat.v4.new_code_cell(textwrap.dedent(CLAIMS[path.stem])))
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert has_picture(notebook)
    assert not [output.text for output in outputs if "Warning:" in output.get("text", "")]
