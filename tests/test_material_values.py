"""The laws against closed forms and published values, at a material point and on a mesh."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from bodies import box, held, homogeneous, mapped, plane, pressurized, quarter_ring, space
from dolfinx import fem
from laws import R_VALUES, E, Y, steel, turned
from pytest import approx
from specimens import loaded_bar, sheet, stretched_bar

import dolfinx_ssnplast as ssn

serial, long = pytest.mark.serial, pytest.mark.long
pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")
both = pytest.mark.parametrize("where", [pytest.param("point", marks=serial), "mesh"])


def uniaxial(where, material, kind, values, times=None, apply=None, domain=None):
    """The tensors after each step, under a prescribed strain or stress along x."""
    times = np.arange(1.0, len(values) + 1) if times is None else times
    if where == "point":
        return ssn.material_point(material, **{kind: {"xx": values}}, times=times, apply=apply)
    bar = (stretched_bar if kind == "strain" else loaded_bar)(material, domain, degree=1)
    names, rows = ("stress", "plastic_strain", "accumulated_plastic_strain"), []

    def drive(t):
        bar.drive.value = np.interp(t, times, values)
        (apply or float)(t)

    for _ in ssn.load_path(bar.problem, drive, times, max_halvings=0):
        rows.append([bar.at(name) for name in names])
    return SimpleNamespace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def armstrong_frederick(terms=((60e3, 300.0),)):
    return steel(isotropic_modulus=0.0, back_stresses=terms)


@pytest.mark.serial
@both
@pytest.mark.parametrize("terms", [[(60e3, 300.0)], [(20e3, 300.0)] * 3], ids=["one", "three"])
def test_back_stress_saturates(where, terms):
    """Backward Euler is of first order, so two runs extrapolate to the closed form."""
    runs = [
        uniaxial(where, armstrong_frederick(terms), "strain", np.linspace(1e-3, 0.01, n + 1))
        for n in (40, 80)
    ]
    assert 2 * runs[1].stress[-1, 0, 0] - runs[0].stress[-1, 0, 0] == approx(382.33096, rel=2e-5)


@pytest.mark.serial
@both
@pytest.mark.parametrize("steps", [20, pytest.param(1000, marks=long)])
def test_ratcheting(where, steps):
    def ratchet(count):
        loads = np.interp(np.arange(1, 3 * count + 1) / count, range(4), [0, 350, -250, 350])
        strain = uniaxial(where, armstrong_frederick(), "stress", loads).plastic_strain[:, 0, 0]
        return strain[-1] - strain[count - 1]

    if steps == 1000:
        assert ratchet(1000) == approx(2.55269e-3, rel=1e-5)
    else:
        assert 2 * ratchet(96) - ratchet(48) == approx(2.540467e-3, rel=5e-3)


@both
@pytest.mark.parametrize("given_as", ["expression", "tables"])
def test_hsnv100(where, given_as):
    """code_aster: a bar is held at both ends and heated."""
    domain, heat = sheet(), np.array([80.0, 90.0])
    T = fem.Constant(domain, 0.0)
    material = steel(yield_stress=400 - 4 * T, isotropic_modulus=E / 3)
    if given_as == "tables":
        rows = {t: [(0, 400 - 4 * t), (0.3, 400 - 4 * t + 0.1 * E)] for t in (95, 0, 85)}
        material = steel(hardening_curve=rows, temperature=T)
    run = uniaxial(
        where, material, "strain", -1e-5 * heat, heat, lambda t: setattr(T, "value", t), domain
    )
    assert run.stress[:, 0, 0] == approx([-100, -75])
    assert run.accumulated_plastic_strain == approx([3e-4, 5.25e-4])


@both
@pytest.mark.parametrize("given_as", ["back_stresses", "kinematic_modulus"])
def test_hsnv124b(where, given_as):
    """code_aster: under a steady stress, the back stress follows its modulus."""
    domain = sheet()
    T = fem.Constant(domain, 0.0)
    C = 1000 + 2990 * T
    hardening = {given_as: [(C, 0.0)] if given_as == "back_stresses" else C}
    material = steel(yield_stress=200 - 1.7 * T, isotropic_modulus=0.0, **hardening)
    run = uniaxial(
        where,
        material,
        "stress",
        [210.0] * 3,
        [0.0, 10, 100],
        lambda t: setattr(T, "value", t),
        domain,
    )
    # At T = 10 the back stress is 309, and the yield stress 183 still bounds the difference.
    assert run.plastic_strain[:, 0, 0] == approx([1e-2, 1e-2, 8e-4])


@both
@pytest.mark.parametrize(
    ("angle", "ratio", "r"),
    [(0, 1, R_VALUES[0]), (30, 0.856557, 0.998175), (45, 0.848670, 1.5769), (90, 1.530788, 0.6923)],
)
def test_hill_has_the_yield_stresses_and_r_values_of_aa2090(where, angle, ratio, r):
    hill = ssn.Hill.from_r_values(*R_VALUES, axes=turned(np.radians(angle)))
    material = steel(yield_surface=hill, isotropic_modulus=0.0)
    if where == "point":
        point = ssn.material_point(material, {"xx": [0.01]})
        stress, plastic = point.stress[0], point.plastic_strain[0]
    else:
        # The bar shears as it is pulled, so one node alone is held across it.
        V = space(sheet(), 1)
        pin = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
        bcs = [
            fem.dirichletbc(np.zeros(2), pin, V),
            held(V, plane(0, 0), axis=0),
            held(V, plane(0, 1), 0.01, 0),
        ]
        problem = ssn.PlasticityProblem(V, material, None, bcs, model="plane_stress")
        problem.solve()
        stress, plastic = (
            problem.evaluate(f, [[0.3, 0.3]])[0] for f in ("stress", "plastic_strain")
        )
    assert (stress[0, 0] / Y, plastic[1, 1] / plastic[2, 2]) == approx((ratio, r), rel=1e-6)


def test_hill_axes_can_follow_a_ring():
    """With axes that turn with it, the ring stays round."""
    domain = mapped(2, (3, 6), quarter_ring, 4)
    x = ufl.SpatialCoordinate(domain)
    x = x / ufl.sqrt(x**2)
    hill = ssn.Hill.from_r_values(*R_VALUES, axes=[[x[0], x[1]], [-x[1], x[0]]])
    problem = pressurized(domain, 3, steel(yield_surface=hill), "plane_stress", 150.0)
    problem.solve()
    points = np.array([turned(angle)[0, :2] for angle in (0.0, 0.5, 0.9, 1.5)]) * 1.2
    radial = (problem.evaluate("displacement", points) * points).sum(axis=1)
    assert problem.dissipation() > 0
    assert np.ptp(radial) < 1e-4 * radial.mean()


@serial
def test_drucker_prager_in_tension_in_compression_and_at_its_apex():
    material = steel(yield_surface=ssn.DruckerPrager(0.2), isotropic_modulus=0.0)
    point = ssn.material_point(material, {"xx": [0.01, -0.02]})
    assert point.stress[:, 0, 0] == approx([Y / 1.2, -Y / 0.8])
    assert np.trace(point.plastic_strain[0]) == approx(0.6 * point.accumulated_plastic_strain[0])
    G = np.diag([0.004, 0.005, 0.0045])
    apex = ssn.material_point(material, dict(zip(["xx", "yy", "zz"], np.diag(G), strict=True)))
    problem, impose = homogeneous(space(box("hexahedron", 2), 1), material, "3d")
    impose(G)
    problem.solve()
    for stress in (apex.stress[0], problem.evaluate("stress", [[0.1] * 3])[0]):
        assert stress == approx(Y / 0.6 * np.eye(3), abs=1e-7)


def soil():
    tangent = np.tan(np.radians(20))
    xi = 3 / np.sqrt(9 + 12 * tangent**2)
    cone = ssn.DruckerPrager(xi * tangent / np.sqrt(3))
    return ssn.Material.from_uniaxial(1e7, 0.48, np.sqrt(3) * xi * 490, yield_surface=cone)


@serial
def test_soil_has_mohr_and_coulombs_strength_in_plane_strain():
    point = ssn.material_point(soil(), {"xx": np.linspace(0, -0.01, 30), "zz": 0}, {"yy": -1000.0})
    ratio = np.tan(np.radians(55))
    assert -point.stress[-1, 0, 0] == approx(1000 * ratio**2 + 2 * 490 * ratio, rel=1e-6)


@serial
def test_footing_carries_prandtls_pressure():
    domain = box("quadrilateral", (24, 16), (-8, 0), (16, 16))
    s, t = domain.geometry.x.T[:2].copy()
    # The cells shrink towards the edge of the footing.
    width = 0.5 + np.where(s < 0, -0.5 * (s / 8) ** 2, 4.5 * (s / 16) ** 3)
    domain.geometry.x[:, :2] = np.c_[width, -5 * (t / 16) ** 3]
    V, depth = space(domain, 2), fem.Constant(domain, 0.0)
    footing = held(V, lambda x: np.isclose(x[1], 0) & (x[0] < 0.5 + 1e-9), depth, axis=1)
    bcs = [
        footing,
        *(held(V, plane(axis, at), axis=axis) for axis, at in [(0, 0), (0, 5), (1, -5)]),
    ]
    problem = ssn.PlasticityProblem(V, soil(), None, bcs, model="plane_strain", element="bbar")
    path = ssn.load_path(
        problem, lambda t: setattr(depth, "value", -4e-3 * t), np.arange(1, 11) / 10, max_halvings=0
    )
    pressures = [-problem.reaction(footing)[1] / 0.5 / 490 for _ in path]
    assert pressures[-3:] == approx([14.834712] * 3, rel=0.01)


@both
@pytest.mark.parametrize(("yield_stress", "n"), [(Y, 4.0), (0.0, 8.0), (Y, 0.7)])
def test_viscous_flow_at_a_steady_rate(where, yield_stress, n):
    material = steel(yield_stress=yield_stress, isotropic_modulus=0.0, viscosity=ssn.Norton(300, n))
    times = np.arange(1.0, 21)
    run = uniaxial(where, material, "strain", 2e-3 * times, times)
    assert run.stress[-1, 0, 0] == approx(yield_stress + 300 * 2e-3 ** (1 / n))


@both
def test_creep_under_a_steady_stress(where):
    material = steel(yield_stress=0.0, isotropic_modulus=0.0, viscosity=ssn.Norton(900.0, 5.0))
    times = np.array([0.0, 1, 5, 100])
    run = uniaxial(where, material, "stress", [100.0] * 4, times)
    assert run.accumulated_plastic_strain == approx(times / 9**5)


def test_cylinder_settles_to_stationary_creep():
    n, K, P = 5.0, 900.0, 100.0
    material = steel(yield_stress=0.0, isotropic_modulus=0.0, viscosity=ssn.Norton(K, n))
    problem = pressurized(
        mapped(2, (4, 4), quarter_ring, 3), 3, material, "plane_strain", P, element="bbar"
    )
    path = ssn.load_path(problem, float, np.r_[0, np.geomspace(1, 2000, 16)])
    *_, before, now = [(s.t, problem.evaluate("displacement", [[2, 0]])[0, 0]) for s in path]
    r, w = np.array([1.1, 1.5, 1.9]), 2 ** (2 / n) - 1
    hoop = problem.evaluate("stress", np.c_[r, 0 * r])[:, 1, 1]
    assert hoop == approx(P * (1 + (2 / n - 1) * (2 / r) ** (2 / n)) / w, rel=1e-2)
    rate = np.sqrt(3) / 2 * (np.sqrt(3) * P / (n * w * K)) ** n * 2
    assert (now[1] - before[1]) / (now[0] - before[0]) == approx(rate, rel=1e-3)


@serial
@pytest.mark.parametrize(
    ("X", "Z", "ratchet"),
    [(0.7, 1.5, 0.316718), (0.4, 3.5, 0.8), (0.3, 1.5, 0.0), (0.1, 3.0, 0.0)],
)
def test_brees_diagram(X, Z, ratchet):
    """The fibres are those of a wide, flat ring, and share its hoop strain."""
    R, material = 1e4, steel(isotropic_modulus=0.0)
    V = space(box("quadrilateral", (100, 1), (R - 1, 0), (R + 1, 1e-3)), 1)
    r, heat = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    L, thermal = X * Y * 2 * np.pi * ufl.TestFunction(V)[0] * ufl.dx, heat * Z * Y / E * (r - R)
    bcs, hoop = [held(V, plane(1, 0), axis=1)], np.diag([0.0, 0, 1]).tolist()
    problem = ssn.PlasticityProblem(
        V, material, L, bcs, model="axisymmetric", initial_strain=thermal * ufl.as_matrix(hoop)
    )
    heats, strains = np.arange(9) % 2, []
    for heat.value in heats:
        problem.solve()
        strains.append(problem.evaluate("displacement", [[R, 0]])[0, 0] / R)
    assert (strains[-1] - strains[-3]) * E / Y == approx(ratchet, abs=3e-3)
    # At these strains, fibres that are material points carry the mean stress.
    fibres = [
        ssn.material_point(material, {"xx": strains - heats * Z * Y / E * x})
        for x in np.arange(-0.975, 1, 0.05)
    ]
    assert np.mean([fibre.stress[:, 0, 0] for fibre in fibres], axis=0) == approx(
        X * Y, abs=0.003 * Y
    )


@serial
def test_point_takes_mixed_control_and_plots(tmp_path):
    shear = np.linspace(0, 0.01, 5)
    point = ssn.material_point(steel(isotropic_modulus=0.0), {"yx": shear}, {"xx": 100.0})
    assert point.strain[:, 0, 1] == approx(shear)
    assert point.stress[-1] == approx(np.array([[100, 100, 0], [100, 0, 0], [0, 0, 0]]), abs=1e-7)
    point.plot(tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@serial
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"strain": {"xx": [1e-3]}, "stress": {"xx": [1]}}, "xx is prescribed as a strain and"),
        ({"strain": {"xw": [1e-3]}}, "'xw'"),
        ({"strain": {"xx": [1, 2]}, "stress": {"yy": [1, 2, 3]}}, "differ in length"),
        ({"strain": {"xx": [np.nan]}}, "finite"),
        ({"strain": {"xx": [0, 0]}, "times": [1, 1]}, "times must increase"),
        ({}, "one component"),
        ({"stress": {"xx": [100, 201]}}, "Step 2 fails. The material may not carry"),
    ],
)
def test_point_refuses_bad_input(arguments, cause):
    with pytest.raises((ValueError, ssn.ConvergenceError), match=cause):
        ssn.material_point(steel(isotropic_modulus=0.0), **arguments)
