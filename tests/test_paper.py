"""The paper's square. The expected values come from a separate NumPy solver of the whole system."""

import numpy as np
import pytest
from bodies import ALGORITHM_1, WORLD, box, distorted, largest, square
from petsc4py import PETSc

import dolfinx_ssnplast as ssn

# model, n, degree, dM, LN, l(u), the displacement at the centre of the top, psi_hp(p)
TABLE = [
    ("2d", 4, 1, 40, 32, 0.124303525794, -0.011118799533, 0.020761961713),
    ("2d", 16, 1, 544, 512, 0.165113255831, -0.014495085564, 0.038320383560),
    ("2d", 64, 1, 8320, 8192, 0.172773665115, -0.015217402394, 0.041374254034),
    ("2d", 8, 2, 544, 512, 0.171902160861, -0.015132306874, 0.041038176378),
    ("2d", 16, 3, 4704, 4608, 0.173428133780, -0.015286189694, 0.041641888056),
    ("2d", 4, 8, 2112, 2048, 0.173448687032, -0.015287015000, 0.041648920755),
    ("plane_strain", 16, 2, 2112, 3072, 0.178275414793, -0.015714761000, 0.043466022942),
    ("3d", 8, 1, 1944, 2560, 0.026848526540, -0.005878546337, 0.001671722323),
    ("3d", 4, 2, 1944, 2560, 0.030348477446, -0.007216174338, 0.003218543001),
]
MERITS = {
    (16, 1): [4.8130e4, 2.3922e3, 6.6274e1, 3.2949e-1, 5.5422e-4, 3.8747e-9],
    (16, 3): [5.0193e5, 2.5979e4, 7.2438e2, 6.3768e0, 6.8419e-2, 1.6204e-6],
    (4, 25): [2.1233e6, 1.1332e5, 3.3470e3, 4.4226e1, 1.3334e0, 1.8906e-3],
}
serial = pytest.mark.serial


@pytest.mark.parametrize(("model", "n", "degree", "dM", "LN", "work", "top", "psi"), TABLE)
def test_square_matches_the_reference_table(model, n, degree, dM, LN, work, top, psi):
    case = square(n, degree, model)
    report, problem = case.solve(), case.problem
    dim = problem.u.function_space.mesh.geometry.dim
    assert report.converged
    assert problem.u.x.petsc_vec.size - WORLD.allreduce(case.bc.dof_indices()[1]) == dM
    assert problem.p.x.petsc_vec.size == problem.lmbda.x.petsc_vec.size == LN
    assert case.work() == pytest.approx(work, rel=1e-9)
    assert problem.evaluate("displacement", np.eye(dim)[-1:])[0, -1] == pytest.approx(top, rel=1e-9)
    assert problem.dissipation() == pytest.approx(psi, rel=1e-9)


@pytest.mark.parametrize(("n", "degree"), [(16, 1), (16, 3), pytest.param(4, 25, marks=serial)])
def test_algorithm_1_has_the_reference_merits(n, degree):
    report = square(n, degree, newton=ALGORITHM_1).solve()
    assert report.merits[1:7] == pytest.approx(MERITS[n, degree], rel=1e-4)
    assert set(report.step_lengths) == {1.0}


def test_algorithm_1_can_stop_on_the_euclidean_norm():
    newton = ssn.NewtonOptions(jacobian="exact", rho=25.0, line_search=False, tol=1e-3)
    assert square(16, 1, newton=newton).solve().iterations == 6  # |F| is 3e-2 and then 9e-5.


@serial
@pytest.mark.parametrize(
    ("n", "degree"),
    [(4, 1), (32, 1), (128, 1), (32, 2), (64, 2), (32, 4), (8, 8), (4, 16), (4, 25)],
)
def test_default_takes_at_most_seven_full_steps(n, degree):
    report = square(n, degree).solve()
    assert report.iterations <= 7
    assert set(report.step_lengths) == {1.0}


@serial
@pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")
@pytest.mark.parametrize(
    ("model", "hardening", "factor", "counts"),
    [
        ("2d", 500.0, 1, (6, 6)),
        ("plane_strain", 20.0, 1, (9, 10)),
        ("plane_strain", 20.0, 3, (9, 10)),
        ("plane_strain", 0.2, 1, (17, 17)),
    ],
)
def test_default_converges_with_weak_hardening_and_on_reversal(model, hardening, factor, counts):
    """The counts are those of the symmetric Jacobian with exact solves and full steps."""
    case = square(32, 2, model, ssn.Material(1000.0, 1000.0, hardening, 5.0))
    assert case.solve(factor).iterations <= counts[0] + 2
    assert case.solve(-factor).iterations <= counts[1] + 2


@serial
def test_step_length_rescues_a_large_rho():
    def run(line_search):
        newton = ssn.NewtonOptions(
            jacobian="exact", rho=2500.0, line_search=line_search, max_iterations=40
        )
        return square(8, 2, "plane_strain", newton=newton).solve()

    with pytest.raises(ssn.ConvergenceError):
        run(line_search=False)
    assert min(run(line_search=True).step_lengths) < 1


@pytest.mark.parametrize("jacobian", ["exact", "symmetric"])
@pytest.mark.parametrize("model", ["2d", "3d"])
def test_condensed_and_whole_system_steps_agree(jacobian, model):
    domain = distorted(
        box("hexahedron" if model == "3d" else "quadrilateral", 2 + 2 * (model == "2d"))
    )

    def iterates(condense):
        seen = []
        newton = ssn.NewtonOptions(jacobian=jacobian, condense=condense, monitor=seen.append)
        square(model=model, domain=domain, newton=newton).solve(2.0)
        return seen

    condensed, whole = iterates(True), iterates(False)
    assert len(condensed) == len(whole) > 4
    for one, other in zip(condensed, whole, strict=True):
        for name in "abc":
            difference = getattr(one, name) - getattr(other, name)
            assert largest(difference) <= 1e-9 * largest(getattr(whole[-1], name))


def test_stock_snes_solves_with_the_callbacks():
    case = square(16, 1, newton=ssn.NewtonOptions(rho=25.0))
    whole = case.problem.whole_system()
    snes = PETSc.SNES().create(WORLD)
    snes.setType("newtonls")
    snes.getLineSearch().setType("basic")
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")
    snes.getKSP().getPC().setFactorSolverType("mumps")
    snes.setTolerances(rtol=0, atol=1e-11, stol=0)
    snes.setFunction(whole.residual, whole.F)
    snes.setJacobian(whole.jacobian, whole.H)
    snes.setConvergenceHistory()
    snes.solve(None, whole.x)
    assert snes.getConvergedReason() > 0
    assert snes.getConvergenceHistory()[0][1:7] ** 2 / 2 == pytest.approx(MERITS[16, 1], rel=1e-4)
    assert case.problem.solve(start=whole.x).iterations == 0
    assert case.work() == pytest.approx(0.165113255831, rel=1e-9)


@pytest.mark.parametrize(("n", "degree"), [(8, 2), pytest.param(32, 3, marks=serial)])
def test_units_change_neither_result_nor_iterations(n, degree):
    millimetres = square(n, degree, "plane_strain", size=1000.0)
    metres = square(n, degree, "plane_strain", ssn.Material(1e9, 1e9, 5e8, 5e6))
    for factor in (1.0, -0.7):
        assert millimetres.solve(factor).iterations == metres.solve(1e6 * factor).iterations
        u = metres.problem.u.x.array
        assert largest(millimetres.problem.u.x.array / 1000 - u) < 1e-9 * largest(u)
