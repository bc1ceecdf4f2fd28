"""Hardening curves: steep ones, flat ones, and tables as testing machines give them."""

import numpy as np
import pytest
import ufl
from bodies import WORLD, box, held, largest, plane, space, surface
from dolfinx import fem, la
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from specimens import (
    E,
    H,
    Y,
    beam_deflection,
    cantilever,
    loaded_bar,
    metal,
    sheet,
    stretched_bar,
    tensile_stress,
)

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial
PLATEAU = np.array([(0, Y), (0.015, Y), (0.05, 450), (0.15, 520)])
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")


def test_ramberg_osgood_table():
    stress = np.linspace(20, 360, 35)
    strain = 0.002 * (stress / 300) ** 20
    strain[0] = 0.0
    bar = stretched_bar(metal(E=70e3, hardening_curve=np.c_[strain, stress])).ramp(0.01)
    assert bar.stress() == approx(
        tensile_stress(lambda p: np.interp(p, strain, stress), 0.01, 70e3)
    )


@pytest.mark.parametrize("exponent", [0.02, 0.1, 0.5])
@pytest.mark.parametrize(("rtol", "steps"), [(1e-4, 1), (1e-10, 20)])
def test_power_law_ends_on_its_curve(exponent, rtol, steps):
    def curve(p):
        return Y + 900 * p**exponent

    bar = stretched_bar(metal(hardening_curve=curve), newton=ssn.NewtonOptions(rtol=rtol))
    assert bar.ramp(0.008, steps).stress() == approx(tensile_stress(curve, 0.008), rel=10 * rtol)
    assert bar.stress() == approx(curve(bar.at("accumulated_plastic_strain")), rel=10 * rtol)
    assert bar.iterations() <= 7


@pytest.mark.parametrize(
    ("curve", "load"),
    [(lambda p: Y + 600 * p**0.1, 2.4), (lambda p: np.interp(p, *PLATEAU.T), 1.65)],
    ids=["power_law", "plateau"],
)
def test_cantilever_follows_beam_theory(curve, load):
    domain, force = sheet(20.0, (40, 4)), load * Y / 120
    beam = cantilever(metal(hardening_curve=curve), domain, surface(domain, plane(0, 20), 2))
    right = beam_deflection(curve, lambda arm: force * arm, 0, 20)
    # Past a plateau the hinge is about as long as the beam is high, and the theory is rough.
    assert beam.ramp(force, 4).displacement(20.0)[1] == approx(right, rel=0.01 if load > 2 else 0.2)


@pytest.mark.parametrize("stress", [355.01, 400.0, 519.0])
@pytest.mark.parametrize("curve", [PLATEAU, lambda p: np.interp(p, *PLATEAU.T)], ids=["rows", "f"])
def test_force_takes_a_bar_across_a_plateau(curve, stress):
    bar = loaded_bar(metal(hardening_curve=curve)).ramp(stress, 5)
    assert bar.displacement(1.0)[0] == approx(stress / E + np.interp(stress, *PLATEAU[1:].T[::-1]))


def test_force_beyond_the_end_of_a_table_fails_quickly():
    with pytest.raises(ssn.ConvergenceError, match="limit load") as caught:
        loaded_bar(metal(hardening_curve=PLATEAU)).ramp(530.0)
    assert caught.value.report.iterations < 15


def test_curve_is_read_anew_in_each_step():
    oven = {"temperature": 20.0}

    def curve(p):
        return (1 - (oven["temperature"] - 20) / 1000) * (300 + H * p)

    bar = stretched_bar(metal(hardening_curve=curve)).ramp(0.005)
    oven["temperature"] = 520.0
    assert bar.follow(lambda t: 0.005 * t, [2]).stress() == approx(tensile_stress(curve, 0.01))
    oven["temperature"] = 2000.0
    with pytest.raises(ValueError, match="hardening_curve must have positive"):
        bar.problem.solve()


@serial
@pytest.mark.parametrize(
    "start",
    [
        [(0, 0), (0, Y)],
        [(0, 0), (-1e-19, 120), (2e-19, 240), (0, Y)],
        [(0, Y), (0.002, 380)],
        [(0, Y), (0.0019, 380.01)],
    ],
    ids=["zero_stress", "elastic_line", "repeated", "noise"],
)
def test_table_from_a_testing_machine(start):
    bar = stretched_bar(metal(hardening_curve=[*start, (0.002, 380), (0.02, 452)])).ramp(0.01)
    assert bar.stress() == approx(tensile_stress(lambda p: 380 + 4e3 * (p - 0.002), 0.01), rel=1e-4)


@serial
@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        ([(0, 300), (0.2, 400), (0.1, 450)], "unsorted.*row 3"),
        ([(0, 300), (0, 400)], "two different stresses.*row 2"),
        ([(0, 0), (0, 300), (0.1, 400), (0.1, 420)], "two different stresses.*row 4"),
        ([(0, 300), (0.1, 400), (0.2, 390)], "softening.*row 3"),
        ([(0, 300), (0.1, np.nan)], "NaN.*row 2"),
        ([(0.002, 300), (0.1, 400)], "zero plastic strain.*row 1"),
        ([(0, 300), (-0.1, 400)], "negative.*row 2"),
        ([(0, 0), (0.1, 400)], "row 1.*positive"),
        ([300, 400, 500], "rows"),
        (lambda strain: 300 - 100 * strain, "softening"),
    ],
)
def test_ambiguous_curve_is_refused_by_its_row(curve, cause):
    with pytest.raises(ValueError, match=f"hardening_curve.*{cause}"):
        metal(hardening_curve=curve)


def random_curve(rng):
    """The argument, and the same as a function. The yield strain is 1e-3, for E = 1000."""
    if rng.random() < 0.4:
        K, n = rng.uniform(0.3, 5), 10 ** rng.uniform(-1.5, 0.3)
        return lambda unit: [lambda p: unit * (1 + K * p**n)] * 2
    count = rng.integers(2, 9)
    # A segment can be very steep, but no shorter than floating point resolves at its strain.
    strains = np.r_[0, np.sort(10 ** rng.uniform(-14, -1, count)), 1.0]
    stresses = np.cumsum(np.r_[1, rng.uniform(0, 0.4, count) * (rng.random(count) < 0.7), 5])
    return lambda unit: [
        np.c_[strains, unit * stresses],
        lambda p: unit * np.interp(p, strains, stresses),
    ]


@settings(max_examples=40 if WORLD.size == 1 else 6)
@given(st.integers(0, 2**32))
def test_accepted_step_is_in_equilibrium_and_on_the_curve(seed):
    """The check is written in UFL from the textbook, and shares no code with the package."""
    rng = np.random.default_rng(seed)
    unit, length = 10 ** rng.uniform(-3, 9), 10 ** rng.uniform(-4, 3)
    argument, curve = random_curve(rng)(unit)
    V = space(box("quadrilateral", (6, 3), 0.0, (2 * length, length)), 2)
    v, traction, mu = (
        ufl.TestFunction(V),
        fem.Constant(V.mesh, [0.0, 0.0]),
        fem.Constant(V.mesh, 400 * unit),
    )
    L, clamp = ufl.dot(traction, v) * surface(V.mesh, plane(0, 2 * length), 2), held(V, plane(0, 0))
    material = ssn.Material.from_uniaxial(1000 * unit, 0.25, hardening_curve=argument)
    problem = ssn.PlasticityProblem(V, material, L, [clamp], model="plane_strain")

    u, (p0, p1, p2), old = problem.u, problem.p, fem.Function(problem.p.function_space)
    a, b = p0 / np.sqrt(2), p1 / np.sqrt(6)
    shear = (u[0].dx(1) + u[1].dx(0)) / 2 - p2 / np.sqrt(2)
    elastic = ufl.as_matrix(
        [[u[0].dx(0) - a - b, shear, 0], [shear, u[1].dx(1) + a - b, 0], [0, 0, 2 * b]]
    )
    stress = mu * (ufl.tr(elastic) * ufl.Identity(3) + 2 * elastic)
    work = sum(stress[i, j] * v[i].dx(j) for i in range(2) for j in range(2)) * ufl.dx(degree=4)
    squares = [1.5 * ufl.inner(ufl.dev(stress), ufl.dev(stress)), 2 / 3 * (problem.p - old) ** 2]
    gauss = problem.p.function_space.element.interpolation_points
    at_gauss = fem.Expression(ufl.as_vector(squares), gauss)
    cells, before = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32), 0.0

    for traction.value in unit * rng.uniform(-1, 1, (4, 2)) * [1.5, 0.25]:
        old.x.array[:] = problem.p.x.array
        problem.solve()
        residual = fem.assemble_vector(fem.form(work - L))
        residual.scatter_reverse(la.InsertMode.add)
        residual.array[clamp.dof_indices()[0]] = 0.0
        assert largest(residual.array[: 2 * V.dofmap.index_map.size_local]) < 1e-8 * unit * length
        squared_stress, squared_flow = at_gauss.eval(V.mesh, cells).reshape(-1, 2).T
        now = problem.accumulated_plastic_strain.x.array[
            problem.p.function_space.dofmap.list[cells]
        ].ravel()
        excess = np.sqrt(squared_stress) / curve(now) - 1
        assert largest(excess.clip(0)) < 1e-7
        assert largest(excess[now > before]) < 1e-7
        assert largest(now - before - np.sqrt(squared_flow)) < 1e-9
        before = now
