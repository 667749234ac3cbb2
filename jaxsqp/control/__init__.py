"""Optimal control by multiple shooting, and the warm start of a predictive controller."""

from jaxsqp.control.shooting import solve
from jaxsqp.control.trajectory import shift

__all__ = ["shift", "solve"]
