"""The solver for the paper's class, through its public interface."""

import numpy as np
import pytest
import scipy.sparse as sp
from bodies import WORLD
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from dolfinx_ssnplast import newton
from dolfinx_ssnplast.newton import is_eigencomplementary

serial = pytest.mark.serial
seeds = st.integers(0, 2**32 - 1)
F = np.array([[-3, 1, 1, -3], [1, -3, -3, 1], [1, -3, -3, 1], [-3, 1, 1, -3]])
G = np.array([[10, 4, -4, -10], [4, 10, -10, -4], [-4, -10, 10, 4], [-10, -4, 4, 10]])


@pytest.mark.parametrize("scales", [(1, 1), (1e-200, 1e200), (1e12, 1e-12)])
def test_example_of_the_paper(scales):
    assert is_eigencomplementary(scales[0] * F, scales[1] * G)
    assert not is_eigencomplementary(scales[0] * G, scales[1] * F)


@serial
@given(seeds, st.floats(-12, 12))
@pytest.mark.parametrize(
    ("xi", "eta", "holds"),
    [
        ([-1, -1, -1], [0, 0, 0], True),
        ([0, 0, 0], [1, 2, 2], True),
        ([-1, -1, -2], [0, 3, 3], True),
        ([-1, -1, 0], [0, 0, 5], True),
        ([-1, 1e-3, -1], [1, 1, 1], False),  # F is not negative semidefinite.
        ([-1, -1, -1], [1, -1e-3, 1], False),  # G is not positive semidefinite.
        ([-1, 0, 0], [0, 1, 0], False),  # Both vanish in one direction.
        ([-1, -1, 0], [0, 1, 1], False),  # Both are singular, and neither vanishes in one.
        ([-1, 0, 0], [1, 1, 0], False),  # The ranks add up, but the ranges overlap.
        ([0, 0, 0], [0, 0, 0], False),
    ],
)
def test_definition_in_any_basis_and_scale(xi, eta, holds, seed, exponent):
    Q = ortho_group.rvs(3, random_state=seed)
    assert is_eigencomplementary(10**exponent * (Q * xi) @ Q.T, (Q * eta) @ Q.T) == holds


def test_definition_needs_symmetry_and_a_common_basis():
    assert not is_eigencomplementary([[-1, 0.1], [0, -1]], np.eye(2))
    assert not is_eigencomplementary(-np.eye(2), [[1, 0.1], [0, 1]])
    assert not is_eigencomplementary(np.diag([-1, -2]), [[2, 1], [1, 2]])
    with pytest.raises(ValueError, match="square"):
        is_eigencomplementary(np.eye(2), np.eye(3))


def random_matrices(rng, n, N, L, is_coupled):
    """A, B, C, D and l, with E positive definite."""
    root = rng.normal(size=(N * L, N * L + 3))
    C = root @ root.T * (1 if is_coupled else np.kron(np.eye(N), np.ones((L, L))))
    B = rng.normal(size=(n, N * L))
    A = B @ np.linalg.solve(C, B.T) + np.diag(rng.uniform(0.1, 1, n))
    return A, B, C, np.diag(rng.uniform(0.5, 2, N).repeat(L)), rng.normal(size=n)


@serial
@settings(max_examples=60)
@given(seeds, st.integers(1, 4), st.booleans())
def test_eigencomplementary_blocks_make_h_regular(seed, L, is_coupled):
    rng, n, N = np.random.default_rng(seed), 5, 4
    X, Y = np.empty((2, N, L, L))
    for i in range(N):
        Q, (xi, eta) = np.linalg.qr(rng.normal(size=(L, L)))[0], rng.integers(1, 3, (2, L))
        kept = rng.random(L) < 0.5
        xi, eta = [(xi, eta * kept), (xi * kept, eta), (xi * kept, eta * ~kept)][rng.integers(3)]
        X[i], Y[i] = -(Q * xi) @ Q.T, (Q * eta) @ Q.T
        assert is_eigencomplementary(X[i], Y[i])
    A, B, C, D, l = random_matrices(rng, n, N, L, is_coupled)
    H = sp.block_array([[A, B, None], [B.T, C, D], [None, block_diag(*X), block_diag(*Y)]])
    H = H.toarray()
    assert np.linalg.cond(H) < 1e8

    def linear(b, c):
        return (X @ b[:, :, None] + Y @ c[:, :, None])[:, :, 0] - 1, X, Y

    solver = newton.Solver(newton.System(A, B, C, D, l, block_size=L), linear)
    solution = solver.solve()
    expected = np.linalg.solve(H, np.r_[-l, np.zeros(N * L), np.ones(N * L)])
    assert solution.report.iterations == 1
    assert np.allclose(np.r_[solution.a, solution.b.ravel(), solution.c.ravel()], expected)
    assert np.allclose(solver.whole_system().H.convert("dense").getDenseArray(), H)


def distributed(matrix):
    """A PETSc matrix with PETSc's even split, from a SciPy one that all ranks have."""
    result = PETSc.Mat().createAIJ(matrix.shape, comm=WORLD)
    rows = sp.csr_array(matrix)[slice(*result.getOwnershipRange())]
    result.setValuesCSR(
        rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    )
    result.assemble()
    return result


def string(every, cells=400):
    """A string on (-1, 1) over the obstacle 1/4 - x^2, which acts on every so-manyth inner node."""
    x, h = np.linspace(-1, 1, cells + 1, retstep=True)
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2).tocsr() / h
    x = x[1:-1]
    near = (np.abs(x) < 0.4) & (np.arange(len(x)) % every == 0)
    blocks = (
        K[~near][:, ~near],
        K[~near][:, near],
        K[near][:, near],
        every * h * sp.eye_array(near.sum()),
    )
    A, B, C, D = map(distributed, blocks)
    x = x[near][slice(*C.getOwnershipRange()), None]

    def obstacle(b, c):
        gap = 100 * (b - (0.25 - x**2))
        touches = (c + gap < 0)[:, :, None]
        return c - np.minimum(0, c + gap), -100.0 * touches, 1.0 * ~touches

    return newton.System(A, B, C, D, A.createVecLeft(), block_size=1), obstacle, x


@pytest.mark.parametrize("every", [1, 2], ids=["coupled", "block_diagonal"])
def test_obstacle_has_the_known_solution(every):
    """The string is straight from each end to where it touches the parabola, at |x| = t."""
    system, law, x = string(every)
    solver = newton.Solver(system, law)
    solution, t = solver.solve(), 1 - np.sqrt(0.75)
    assert (
        np.abs(solution.b - np.where(np.abs(x) < t, 0.25 - x**2, 2 * t * (1 - np.abs(x)))).max()
        < 1e-4
    )
    assert np.allclose(solution.c[np.abs(x) < t - 0.02], -2)
    diagnosis = solver.diagnose(solution)
    assert diagnosis.theorem_applies
    assert diagnosis.derivatives_match
    assert solver.solve((solution.a, solution.b, solution.c)).report.iterations == 0


def test_diagnosis_names_the_points():
    system, law, x = string(1)
    solution = newton.Solver(system, law).solve()
    numbers = np.flatnonzero(np.concatenate(WORLD.allgather(x[:, 0])) > 0.3)

    def slipshod(b, c):
        S, X, Y = law(b, c)
        return S, X + 1e5 * (x > 0.3)[:, :, None], Y

    diagnosis = newton.Solver(system, slipshod).diagnose(solution)
    assert np.array_equal(diagnosis.failing_points, numbers)
    assert np.array_equal(diagnosis.wrong_derivative_points, numbers)
    assert f"fails at {len(numbers)} points" in str(diagnosis)


def test_law_with_the_other_sign_satisfies_the_theorem():
    system, law, _ = string(1)
    solver = newton.Solver(system, lambda b, c: [-part for part in law(b, c)])
    assert solver.diagnose(solver.solve()).theorem_applies


@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize(
    ("spoil", "error", "cause"),
    [
        (
            lambda S, X, Y: (S * np.nan if WORLD.rank == 0 else S, X, Y),
            newton.ConvergenceError,
            "law returned NaN",
        ),
        (lambda S, X, Y: (S, X, Y * np.nan), newton.ConvergenceError, "law returned NaN"),
        (lambda S, X, Y: (S, 0 * X, 0 * Y), newton.ConvergenceError, "singular"),
        (lambda S, X, Y: (S, X[:, 0], Y), ValueError, "X of shape"),
        (lambda S, X, Y: S, TypeError, "three arrays"),
    ],
)
def test_faulty_law(spoil, error, cause, every):
    system, law, _ = string(every)
    with pytest.raises(error, match=cause):
        newton.Solver(system, lambda b, c: spoil(*law(b, c))).solve()


@serial
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"B": np.ones((3, 5))}, "B has shape"),
        ({"A": np.ones((3, 2))}, "A has shape"),
        ({"A": np.zeros((3, 3))}, "A is singular"),
        ({"C": np.full((4, 4), np.nan)}, "C has entries that are NaN"),
        ({"l": np.ones(4)}, "l has shape"),
        ({"D": np.ones((4, 4))}, "positive diagonal"),
        ({"D": np.array([1, 1, 0, 0])}, "positive diagonal"),
        ({"D": np.array([1, 2, 1, 1])}, "one value"),
        ({"D": np.ones(3)}, "diagonal of D has shape"),
        ({"block_size": 3}, "does not divide"),
    ],
)
def test_faulty_system(change, cause):
    good = dict(zip("ABCDl", random_matrices(np.random.default_rng(0), 3, 2, 2, True), strict=True))
    with pytest.raises(ValueError, match=cause):
        newton.System(**good | {"block_size": 2} | change)
