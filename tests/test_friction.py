"""Tresca friction, as the demo poses it."""

import demo_friction as demo
import numpy as np
import pytest
from bodies import largest


@pytest.mark.parametrize(("dim", "n"), [(2, 4), (3, 2)])
def test_friction_converges_superlinearly_to_the_minimizer(dim, n):
    domain = demo.block(dim, n)
    K, f, slips, area, _ = demo.assemble(domain)
    solution = demo.by_newton(K, f, slips, area, rho=demo.MU)
    residuals = np.array(solution.report.residuals)
    ratios = residuals[1:] / residuals[:-1]
    assert ratios[-1] < 1e-3 < ratios[1]
    assert ratios[-1] < ratios[-2]
    expected = demo.by_splitting(K, f, slips, area, penalty=2 * demo.MU * n)
    assert largest(solution.b - expected) < 1e-7 * largest(expected)
    assert largest(np.linalg.norm(solution.c, axis=1)) == pytest.approx(demo.FRICTION_BOUND)
