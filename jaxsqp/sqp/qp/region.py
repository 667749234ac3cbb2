"""The set Λ over which the multipliers range, and the penalty that is its support function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.sqp.qp.balls import Face, Norm
from jaxsqp.xla.lanes import Mask, dot, norm_inf, where


class Region(NamedTuple):
    """Λ, for a shift p and a radius r in each row. It holds multipliers, and is no trust region.

    An equality's multiplier ranges over [p - r, p + r], and an inequality's over the part of that
    which is not negative. A row whose radius is infinite is never relaxed. If the norm is not L1,
    the rows `in_ball` range together over the ball of its dual norm, with their largest radius.
    """

    norm: Norm
    shift: Array
    radius: Array
    equality: Mask
    in_ball: Mask
    nu: Array | None = None  #: ν: one in a row whose penalty is half its squared violation

    def box(self) -> tuple[Array, Array]:
        """The least and the greatest value of each multiplier. For the L1 norm, this is Λ."""
        low = self.shift - self.radius
        return where(self.equality, low, jnp.maximum(low, 0)), self.shift + self.radius

    def project(self, multipliers: Array) -> Face:
        """The nearest point of Λ, and its face."""
        low, high = self.box()
        box = Face(jnp.clip(multipliers, low, high), (low < multipliers) & (multipliers < high))
        if self.norm.separable:
            return box
        ball = self.norm.project(self._of_ball(multipliers - self.shift), self._ball_radius())
        return Face(
            jnp.where(self.in_ball, self.shift + ball.point, box.point),
            jnp.where(self.in_ball, ball.free, box.free),
            ball.normal,
            where(self.in_ball, ball.shrink, jnp.ones_like(low)),
        )

    def distance(self, multipliers: Array) -> Array:
        """The least radius in each row at which Λ holds these multipliers."""
        offset = jnp.abs(multipliers - self.shift)
        if self.norm.separable:
            return offset
        return jnp.where(self.in_ball, self.norm.dual(self._of_ball(offset)), offset)

    def penalty(self, values: Array) -> Array:
        """The largest λᵀc over Λ, which is pᵀc + r‖c‖ if all rows are equalities of one radius."""
        rows, ball = self._terms(values)
        return dot(rows, 1) + ball

    def change(self, old: Array, new: Array) -> Array:
        """In the penalty, from some values to others."""
        (rows, ball), (new_rows, new_ball) = self._terms(old), self._terms(new)
        return dot(new_rows - rows, 1) + (new_ball - ball)

    def _terms(self, values: Array) -> tuple[Array, Array | int]:
        low, high = self.box()
        slopes = jnp.where(values > 0, high, low)
        if self.nu is not None:
            slopes += self.nu / 2 * where(self.equality, values, jnp.maximum(values, 0))
        if self.norm.separable:
            return slopes * values, 0
        ball = self._ball_radius() * self.norm.primal(self._of_ball(values))
        return jnp.where(self.in_ball, self.shift, slopes) * values, ball

    def _of_ball(self, vector: Array) -> Array:
        return jnp.where(self.in_ball, vector, 0)

    def _ball_radius(self) -> Array:
        return norm_inf(self._of_ball(self.radius))
