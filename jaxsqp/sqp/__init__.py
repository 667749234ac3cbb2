"""The method. Start at `loop.py`.

"The paper", and equations such as (3.2), are Bonnans, INRIA report 273, 1984. Its merit function
is θ = f + pᵀc + r‖c‖, with the *shift* p and the *radius* r. That is a penalty parameter, and no
trust region: it bounds the multipliers λ, to a set Λ around p. B is the Jacobian of the rows c, W
the Lagrangian's Hessian, d the direction, ρ the step length, D the KKT error and S the best 1 / D.

A variable's *scale* is estimated at the start, and rarely again. Its *unit* at a point is the
larger of that and its magnitude, and the model is posed in those. The stopping test trusts neither,
and measures in the *sizes* of `sizes.py`.

The last axis of every array is the batch, one *lane* for each instance: see `xla/lanes.py`.
"""
