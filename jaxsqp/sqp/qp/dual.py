"""The QP subproblem (3.2) in its dual form (3.5), with H = W + δ I:

    λ = argmin ½ λᵀ (B H⁻¹ Bᵀ + diag(ν)) λ + λᵀ (B H⁻¹ ∇f - c)  over Λ,     d = -H⁻¹ (∇f + Bᵀλ).

The dual's gradient is minus the residual c + B d - ν λ. ν is zero except in feasibility
restoration. H⁻¹ is never formed, and H need be positive definite only along the rows that a step
holds at zero.

Newton's steps on the dual carry a proximal term ½ ridge (λ - centre)², which lets the rows be
dependent and the KKT matrix be factorised without pivoting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.linalg.matrices import Factors
from jaxsqp.linalg.system import Kkt
from jaxsqp.sqp.model import Model, big
from jaxsqp.sqp.qp.balls import Face
from jaxsqp.sqp.qp.region import Region
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.xla.lanes import dot, epsilon, norm_inf, ratio, select, where


class PrimalDual(NamedTuple):
    """Multipliers λ, the direction d that they give, and the residual c + B d - ν λ."""

    direction: Array
    multipliers: Array
    residual: Array


class Damping(NamedTuple):
    """The primal and the dual regularisation of a KKT matrix."""

    delta: Array
    proximal: Array  #: the ridge, as a multiple of a row's `Dual.schur`
    least: Array  #: under which that is not lowered


class Newton(NamedTuple):
    """What a pass solves: Newton's step on a face, whose free rows get the residual
    `offset + ridge (λ - point)`. Each method for the dual is a way to choose the next."""

    face: Face
    damping: Damping
    ridge: Array  #: beyond the damping's
    offset: Array | None


class Dual(NamedTuple):
    """The dual problem, and the operations of which its solvers are made."""

    model: Model
    gradient: Array
    region: Region
    regularisation: Regularisation
    schur: Array  #: an estimate of the diagonal of the Schur complement B H⁻¹ Bᵀ + diag(ν)
    distance: Array  #: the KKT residual at x, as the length of a step

    @classmethod
    def of(
        cls, model: Model, gradient: Array, region: Region, regularisation: Regularisation
    ) -> "Dual":
        squares = model.norms**2
        if not region.norm.separable:  # a step that differed by row would change the projection
            common = norm_inf(jnp.where(region.in_ball, squares, 0))
            squares = jnp.where(region.in_ball, common, squares)
        schur = squares * (1 / (model.hessian_norm + regularisation.floor))
        force = norm_inf(model.lagrangian_gradient(model.multipliers)) / model.hessian_norm
        distance = jnp.maximum(norm_inf(model.violations(model.values) / model.norms), force)
        return cls(model, gradient, region, regularisation, schur + _nu(region), distance)

    def exact_if(self, stuck: Array) -> "Dual":
        """With no inexact answer where the last step gained nothing, as one may not descend."""
        return self._replace(distance=jnp.where(stuck, 0, self.distance))

    @property
    def nu(self) -> Array | int:
        return _nu(self.region)

    def gradient_step(self, point: PrimalDual, length: Array | float) -> Array:
        """The multipliers after one, which is scaled by that diagonal."""
        return point.multipliers + length * point.residual / self.schur

    def zero_step(self) -> PrimalDual:
        """No step, and the multipliers of Λ that are nearest to the model's."""
        multipliers = self.region.project(self.model.multipliers).point
        residual = self.model.values - self.nu * multipliers
        return PrimalDual(jnp.zeros_like(self.gradient), multipliers, residual)

    def on_face(self, target: Array, length: Array | float, damping: Damping) -> Newton:
        """The pass on the face that a gradient step of this length to the `target` picks."""
        face = self.region.project(target)
        if face.shrink is None:
            return Newton(face, damping, jnp.zeros_like(target), None)
        curvature = ratio((1 - face.shrink) * self.schur, face.shrink * length)  # of the ball
        return Newton(face, damping, curvature, jnp.zeros_like(target))

    def kkt(self, newton: Newton) -> Kkt:
        """The matrix of a pass."""
        model, (delta, proximal, _) = self.model, newton.damping
        # A bound is eliminated exactly, so the least weight does it no harm.
        least = jnp.minimum(epsilon(delta) ** model.parameters.least_proximal_power, proximal / 2)
        ridge = where(model.system.rows.is_bound, least, proximal) * self.schur + self.nu
        ridge = jnp.where(newton.face.free, ridge + newton.ridge, big(delta) * self.schur)
        # The least pivot acts like δ, so a few huge entries of W must not set it by themselves.
        norm = model.hessian_norm
        return Kkt(
            delta, 1 / ridge, jnp.sqrt(norm) * jnp.sqrt(jnp.minimum(norm, model.gradient_scale))
        )

    def solve(self, workspace: Factors, newton: Newton) -> tuple[Factors, PrimalDual]:
        """Factorise that matrix, and take the step."""
        system, face, kkt = self.model.system, newton.face, self.kkt(newton)
        values = self.model.values - self.nu * face.point
        right = jnp.where(face.free, values if newton.offset is None else values - newton.offset, 0)
        gradient = self.gradient + system.transpose_times(face.point)
        factors, (direction, change) = system.factorise(workspace, kkt, gradient, right)
        if face.normal is not None:  # one more equation keeps λ on the surface of the ball
            turn, push = system.solve(factors, kkt, jnp.zeros_like(direction), face.normal)
            share = ratio(dot(face.normal, change), dot(face.normal, push))
            direction, change = direction - share * turn, change - share * push
            right -= share * face.normal
        # The rows' own equations give B d without a product.
        moved, change = change / kkt.inverse_ridge - right, jnp.where(face.free, change, 0)
        residual = values + moved - self.nu * change
        if self.model.instances.options.real_time:
            # A held bound's multiplier is off by ε ‖W‖ ‖d‖ over its tiny ridge, and no later step
            # will mend that. Stationarity gives it in full.
            force = gradient + system.hessian_times(direction) + kkt.delta * direction
            force += system.transpose_times(change)
            change += jnp.where(face.free & (newton.ridge == 0), system.rows.balancing(force), 0)
        return factors, PrimalDual(direction, face.point + change, residual)

    def errors(self, point: PrimalDual) -> tuple[Array, Face]:
        """How far each row is from optimal, as a distance, and the face that it asks for."""
        face = self.region.project(self.gradient_step(point, 1.0))
        change, residual = jnp.abs(face.point - point.multipliers), jnp.abs(point.residual)
        moved = change * self.schur
        if self.region.norm.separable:
            # A multiplier on the wrong side of Λ is an error, however far too small `schur` is.
            low, high = self.region.box()
            crossed = (2 * change > high - low) & (low < high)
            moved = jnp.where(crossed, jnp.maximum(moved, residual), moved)
            moved = jnp.where(face.free, residual, moved)  # the same, but free of λ's rounding
        return moved, face

    def next_damping(self, last: Damping, held_back: Array, wrong_inertia: Array) -> Damping:
        """Lower the proximal weight if it has held a step back. After a wrong inertia a low one is
        raised, since it is suspected before W is, and otherwise δ."""
        factor, usual = self.model.parameters.proximal_factor, epsilon(last.delta) ** 0.5
        lower = jnp.maximum(last.proximal / factor, last.least)
        lowered = last._replace(proximal=jnp.where(held_back, lower, last.proximal))
        rounding, proximal = last.proximal < usual / 2, jnp.minimum(factor * last.proximal, usual)
        delta = jnp.where(rounding, last.delta, self.regularisation.above(last.delta, self.model))
        raised = Damping(delta, proximal, jnp.where(rounding, proximal, last.least))
        return select(wrong_inertia, raised, lowered)


def _nu(region: Region) -> Array | int:
    return 0 if region.nu is None else region.nu
