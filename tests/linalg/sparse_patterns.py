"""Patterns of symmetric matrices, each the `(rows, columns, size)` of its strict lower triangle."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from jaxsqp.linalg.sparse import assemble, factorise


def factorise_and_solve(plan, entries, diagonal, floor, right):
    return factorise(assemble(plan, entries), [diagonal], [floor + 0 * diagonal], [right])


def lower(matrix):
    """The pattern of a matrix and its transpose together."""
    matrix = abs(sp.csr_array(matrix, dtype=float))
    entries = sp.tril(matrix + matrix.T, -1).tocoo()
    return entries.row, entries.col, matrix.shape[0]


def kkt(jacobian):
    """With a diagonal Hessian."""
    entries, (rows, variables) = sp.coo_array(jacobian), jacobian.shape
    return variables + entries.row, entries.col, variables + rows


def scattered(size, degree, seed=0):
    return lower(np.random.default_rng(seed).random((size, size)) < degree / 2 / size)


def arrow(size, heads):
    return kkt(np.ones((size - heads, heads)))


def mesh(side):
    path = sp.eye_array(side, k=1)
    return lower(sp.kronsum(path, path))


def pendulum(horizon):
    """Each step has two states and a control, and two rows that tie it to the next."""
    own, following = np.ones((2, 3)), np.eye(2, 3)
    steps = sp.kron(sp.eye_array(horizon, horizon + 1), own, "csr")
    steps += sp.kron(sp.eye_array(horizon, horizon + 1, k=1), following, "csr")
    return kkt(sp.vstack([sp.eye_array(2, 3 * horizon + 2), steps[:, :-1]]))


SMALL = {
    "empty": lower(np.zeros((0, 0))),
    "one unknown": lower(np.ones((1, 1))),
    "diagonal": lower(np.eye(9)),
    "dense": lower(np.ones((37, 37))),
    "disconnected": lower(block_diag(*(np.ones((n, n)) for n in (1, 12, 2, 1, 7, 20)))),
    "arrow": arrow(400, 2),
    "chain": pendulum(30),
    "mesh": mesh(11),
    "random, thin": scattered(90, 2),
    "random, thick": scattered(70, 7),
}
