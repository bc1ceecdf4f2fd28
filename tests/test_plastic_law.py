"""The local law of plasticity and its blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_ssnplast._materials.ball import JACOBIANS, PlasticLaw
from dolfinx_ssnplast._semismooth.condensation import condense
from dolfinx_ssnplast.newton import is_eigencomplementary

pytestmark = pytest.mark.serial
seeds, sizes = st.integers(0, 2**32), st.sampled_from([2, 3, 5])
POINTS = 12


def voce(length):
    return 2 * (1 - np.exp(-3 * length)), 6 * np.exp(-3 * length)


def random_law(rng, jacobian, growth=None):
    return PlasticLaw(JACOBIANS[jacobian], *rng.uniform(0.5, 3, (2, POINTS)), growth)


def at_a_root(rng, law, L):
    """Points in turn elastic, on the yield surface without flow, and flowing."""
    n = rng.normal(size=(POINTS, L))
    n /= np.linalg.norm(n, axis=1, keepdims=True)
    flow, filled = np.tile([0, 0, 1.0], 4) * rng.uniform(0.1, 2, POINTS), np.tile([0.6, 1, 1], 4)
    return flow[:, None] * n, (filled * law.radius)[:, None] * n


@given(seeds, sizes, st.sampled_from([None, voce]))
def test_exact_blocks_are_the_derivatives_of_s(seed, L, growth):
    rng = np.random.default_rng(seed)
    law, (b, c) = random_law(rng, "exact", growth), rng.normal(size=(2, POINTS, L)) / 2
    _, X, Y = law(b, c)
    for k, step in enumerate(1e-7 * np.eye(L)):
        assert np.allclose(
            (law(b + step, c)[0] - law(b - step, c)[0]) / 2e-7, X[:, :, k], atol=1e-6
        )
        assert np.allclose(
            (law(b, c + step)[0] - law(b, c - step)[0]) / 2e-7, Y[:, :, k], atol=1e-6
        )


@settings(max_examples=40)
@given(seeds, sizes)
def test_symmetric_blocks_are_eigencomplementary_everywhere(seed, L):
    rng = np.random.default_rng(seed)
    b, c = rng.normal(size=(2, POINTS, L)) * 10 ** rng.uniform(-2, 2, (2, POINTS, 1))
    _, X, Y = random_law(rng, "symmetric")(b, c)
    assert all(map(is_eigencomplementary, X, Y))


@given(seeds, sizes, st.sampled_from([None, voce]))
def test_symmetric_blocks_give_a_g_between_zero_and_the_inverse_of_c(seed, L, growth):
    rng = np.random.default_rng(seed)
    b, c = rng.normal(size=(2, POINTS, L))
    S, X, Y = random_law(rng, "symmetric", growth)(b, c)
    root = rng.normal(size=(POINTS, L, L + 2))
    C = root @ root.swapaxes(1, 2)
    G, _ = condense(C, rng.uniform(1, 2, POINTS), X, Y, S, S)
    assert np.allclose(G, G.swapaxes(1, 2), atol=1e-10)
    assert np.linalg.eigvalsh(G).min() > -1e-10
    assert np.linalg.eigvalsh(np.linalg.inv(C) - G).min() > -1e-10


@given(seeds, sizes)
def test_both_jacobians_agree_at_a_root(seed, L):
    exact, symmetric = (random_law(np.random.default_rng(seed), name) for name in JACOBIANS)
    b, c = at_a_root(np.random.default_rng(seed), exact, L)
    assert np.abs(exact(b, c)[0]).max() < 1e-13
    for one, other in zip(exact(b, c), symmetric(b, c), strict=True):
        assert np.allclose(one, other, atol=1e-12)


@settings(max_examples=40)
@given(seeds, sizes, st.one_of(st.just(0.0), st.just(1.0), st.floats(0, 1)))
def test_blocks_are_eigencomplementary_at_a_root_for_every_tau(seed, L, tau):
    rng = np.random.default_rng(seed)
    law = random_law(rng, "exact")
    b, c = at_a_root(rng, law, L)
    _, X, Y = law(b, c)
    assert all(map(is_eigencomplementary, X, Y))
    # On the yield surface, the subdifferential runs from the elastic blocks to the plastic ones.
    at = slice(1, None, 3)
    n = c[at] / law.radius[at, None]
    X_plastic, Y_plastic = law.jacobian.blocks(c[at], n, law.radius[at], np.zeros(4))
    X_tau = tau * law.rho[at, None, None] * X_plastic + (1 - tau) * X[at]
    assert not Y[at].any()
    assert all(map(is_eigencomplementary, X_tau, tau * Y_plastic))
