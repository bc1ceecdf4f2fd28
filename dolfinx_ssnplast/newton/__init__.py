"""The paper's semismooth Newton method, for any system of its class.

It finds (a, b, c) such that

    A a + B b + l = 0,    B^T a + C b + D c = 0,    S_i(b_i, c_i) = 0 for i = 1, ..., N,

where b_i and c_i are the L entries of b and c at point i, and the S_i are semismooth. It converges
superlinearly near a root at which the blocks X_i = dS_i/db_i and Y_i = dS_i/dc_i are
eigencomplementary.
"""

from .._semismooth.options import ConvergenceError, Iterate, NewtonOptions, Report
from .._semismooth.whole import WholeSystem
from ._diagnosis import Diagnosis
from ._eigencomplementary import is_eigencomplementary
from ._solver import Solution, Solver, System

__all__ = [
    "ConvergenceError",
    "Diagnosis",
    "Iterate",
    "NewtonOptions",
    "Report",
    "Solution",
    "Solver",
    "System",
    "WholeSystem",
    "is_eigencomplementary",
]
