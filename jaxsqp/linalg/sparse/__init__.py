"""Sparse LDLᵀ and sparse products, for a pattern that is known at trace time.

The pattern is analysed in NumPy and becomes tables of indices. The program that reads them has
the same few operations whatever the pattern. Start at `ldl.py`.
"""

from jaxsqp.linalg.sparse.ldl import LDL, assemble, factorise
from jaxsqp.linalg.sparse.plan import Plan, analyse
from jaxsqp.linalg.sparse.products import Product

__all__ = ["LDL", "Plan", "Product", "analyse", "assemble", "factorise"]
