"""The adaptive loop."""

import numpy as np
import pytest
import ufl
from bodies import (
    ALGORITHM_1,
    PAPER,
    WORLD,
    adapt_square,
    box,
    distorted,
    facet_tags,
    integral,
    mapped,
    plane,
    quarter_ring,
    ring_stresses,
    square,
)
from dolfinx import mesh

import dolfinx_ssnplast as ssn

ENERGY = -0.06590431
"""Of the continuous problem on the square, to within 2e-8."""
serial = pytest.mark.serial


def graded(domain):
    x = ufl.SpatialCoordinate(domain)
    return ssn.Material(1000.0, 1000 + 200 * x[1], 500.0, 5 + x[0], isotropic_hardening=100.0)


@pytest.mark.parametrize(
    ("model", "degree"), [("2d", 1), ("2d", 4), ("plane_strain", 2), ("plane_stress", 3), ("3d", 2)]
)
def test_unrefined_mesh_gives_the_result_of_the_uniform_path(model, degree):
    dim = 3 if model == "3d" else 2
    domain = distorted(mapped(dim, (4, 4, 2)[:dim], seed=4))
    options = {"model": model, "material": graded(domain), "domain": domain}
    options["initial_strain"] = 1e-3 * ufl.SpatialCoordinate(domain)[0]
    options["newton"] = ssn.NewtonOptions(rtol=1e-13)
    uniform = square(degree=degree, **options)
    uniform.solve()
    level = next(adapt_square(dim, start=lambda m: ssn.HpMesh(m, degree), **options))
    points = np.random.default_rng(0).uniform(-1, 1, (20, dim))
    for name in ("displacement", "stress", "plastic_strain"):
        expected = uniform.problem.evaluate(name, points)
        assert (
            np.abs(level.evaluate(name, points) - expected).max() < 1e-10 * np.abs(expected).max()
        )


def test_energy_is_that_of_the_ufl_form():
    uniform = square(4, 3)
    uniform.solve()
    w = uniform.problem.u, uniform.problem.p
    expected = (
        integral(uniform.problem.a(w, w)) / 2 - uniform.work() + uniform.problem.dissipation()
    )
    assert next(adapt_square(start=lambda m: ssn.HpMesh(m, 3))).energy == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize(
    ("budget", "error"), [(10_000, 4.6e-6), pytest.param(100_000, 7e-8, marks=serial)]
)
def test_square_reaches_the_reference_energy(budget, error):
    levels = list(adapt_square(max_dofs=budget))
    assert abs(levels[-1].energy - ENERGY) < error
    assert 0.9 * budget < levels[-1].dofs == max(level.dofs for level in levels) <= budget
    assert max(level.report.iterations for level in levels) <= 8
    assert len(np.unique(levels[-1].mesh.degrees)) > 3


def test_level_starts_from_the_one_before_and_agrees_with_algorithm_1():
    domain = box("quadrilateral", 4)
    *_, last = adapt_square(domain=domain, max_dofs=2000)
    cold = next(adapt_square(domain=domain, start=lambda _: last.mesh, newton=ALGORITHM_1))
    assert last.report.residuals[0] < 0.2 * cold.report.residuals[0]
    assert last.energy == pytest.approx(cold.energy, rel=1e-11)


def adapt_ring(model, pressure, **options):
    # The warp keeps the edge of the plastic zone off the lines of every refinement.
    domain = mapped(2, (2, 6), lambda x: quarter_ring(x + [0.13, 0] * (1 - x**2)), 4, seed=0)
    tags = facet_tags(
        domain, {1: plane(0, 0), 2: plane(1, 0), 3: lambda x: np.isclose(np.hypot(*x[:2]), 1)}
    )
    return ssn.adapt(
        domain,
        PAPER,
        model=model,
        facet_tags=tags,
        displacements={1: (0.0, None), 2: (None, 0.0)},
        tractions={3: lambda x: pressure * x[:2] / np.hypot(*x[:2])},
        verbose=False,
        **options,
    )


@serial
@pytest.mark.parametrize("strategy", ["hp", "h"])
def test_estimate_tracks_the_true_error_on_the_ring(strategy):
    rng = np.random.default_rng(0)
    r, angle = 1 + (np.arange(2000) + 0.5) / 2000, rng.uniform(0, np.pi / 2, 2000)
    radial, tangent = np.c_[np.cos(angle), np.sin(angle)], np.c_[-np.sin(angle), np.cos(angle)]
    exact = sum(
        np.einsum("n,ni,nj->nij", value, axis, axis)
        for value, axis in zip(ring_stresses(r), (radial, tangent), strict=True)
    )
    ratios, errors = [], []
    for level in adapt_ring("2d", 4.8372344789, strategy=strategy, max_dofs=12_000):
        miss = level.stress(r[:, None] * radial) - exact
        errors.append(np.sqrt(r @ (miss**2).sum(axis=(1, 2)) / (r @ (exact**2).sum(axis=(1, 2)))))
        ratios.append(level.estimate / errors[-1])
    assert errors[-1] < errors[0] / 30
    assert max(ratios) < 5 * min(ratios)
    assert level.displacement([[2, 0]])[0, 0] == pytest.approx(2.9831067e-3, rel=1e-5)


def test_axisymmetric_sphere_converges_to_the_closed_form():
    first, *_, last = adapt_ring("axisymmetric", 8.7940245473, max_dofs=4000)
    equator, pole = np.diag(last.displacement(2 * np.eye(2)))
    assert equator == pytest.approx(1.5500677e-3, rel=2e-5)
    # The energy norm gives the axis no weight, so the mesh stays coarse there.
    assert pole == pytest.approx(1.5500677e-3, rel=5e-4)
    assert last.estimate < first.estimate / 8


@serial
def test_hp_beats_uniform_refinement_in_3d():
    """Uniform degrees 7 and 8 and an adaptive run of 120,000 unknowns agree on this to 7e-7."""
    energy = -0.0147835
    *_, adaptive = adapt_square(3, max_dofs=6000)
    *_, uniform = adapt_square(3, strategy="uniform-h", max_dofs=14_000)
    assert uniform.dofs > 2 * adaptive.dofs
    assert abs(uniform.energy - energy) > 5 * abs(adaptive.energy - energy)
    assert uniform.estimate > 1.5 * adaptive.estimate


@pytest.mark.parametrize(
    ("strategy", "dofs"),
    [("uniform-h", [144, 544, 2112]), ("uniform-p", [144, 312, 544, 840, 1200, 1624, 2112])],
)
def test_uniform_strategies(strategy, dofs):
    assert [level.dofs for level in adapt_square(strategy=strategy, max_dofs=2500)] == dofs


def test_loop_stops_at_the_tolerance_and_prints_a_line_a_level(capsys):
    levels = list(adapt_square(strategy="h", tol=0.05, verbose=True))
    assert levels[-1].estimate <= 0.05 < levels[-2].estimate
    assert set(levels[-1].mesh.degrees) == {2}
    assert capsys.readouterr().out.count("\n") == len(levels) * (WORLD.rank == 0)


def test_units_do_not_change_the_meshes():
    pascals = adapt_square(material=ssn.Material(1e9, 1e9, 5e8, 5e6), stress=1e6, max_dofs=1500)
    megapascals = adapt_square(domain=box("quadrilateral", 4, -1e3, 1e3), max_dofs=1500)
    for one, other in zip(pascals, megapascals, strict=True):
        assert one.dofs == other.dofs
        assert one.estimate == pytest.approx(other.estimate, rel=1e-6)


def test_materials_and_body_forces_pass_to_children():
    """Two layers hang under their weight. With nu = 0, u is a parabola in each."""
    domain = box("quadrilateral", 2)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 2)
    tags = mesh.meshtags(
        domain, 2, cells, (mesh.compute_midpoints(domain, 2, cells)[:, 1] > 0) * np.int32(1)
    )
    layers = {tag: ssn.Material.from_uniaxial(E, 0.0, 1e9) for tag, E in enumerate([1e3, 4e3])}
    hp = ssn.HpMesh(domain).refine([0]).refine([1, 2])
    (level,) = ssn.adapt(
        hp,
        ssn.Material.by_tag(domain, tags, layers),
        model="plane_strain",
        facet_tags=facet_tags(domain, {1: plane(1, 1)}),
        displacements={1: (0.0, 0.0)},
        body_force=(0.0, -1.0),
        verbose=False,
    )
    assert level.displacement([[0.3, -1]])[0, 1] == pytest.approx(-0.5 / 1e3 - 1.5 / 4e3)


def test_support_reaches_an_edge_that_hangs_on_an_untagged_cell():
    domain = box("hexahedron", (2, 1, 1))
    hp = ssn.HpMesh(domain, 3)
    tags = facet_tags(domain, {1: lambda x: (x[2] < -0.99) & (x[0] < 0.01)})
    levels = ssn.adapt(
        hp.refine(hp.midpoints[:, 0] < 0),
        PAPER,
        facet_tags=tags,
        displacements={1: (0, 0, 0)},
        body_force=(0, 0, 0.1),
        verbose=False,
    )
    assert np.abs(next(levels).displacement([[0, y, -1] for y in (-0.7, 0.2, 0.6)])).max() < 1e-15


@serial
def test_multigrid_serves_hanging_nodes_and_mixed_degrees():
    def start(domain):
        hp = ssn.HpMesh(domain, 2)
        hp = hp.refine(hp.midpoints[:, 2] > 0.6)
        return hp.raise_degree(hp.midpoints[:, 0] > 0.5)

    default = next(adapt_square(3, 6, start=start))
    direct = next(adapt_square(3, 6, start=start, petsc_options={"pc_type": "cholesky"}))
    assert default.report.krylov_iterations[-1] > 3
    assert default.energy == pytest.approx(direct.energy, rel=1e-11)


def test_plot_is_written(folder):
    next(adapt_square()).plot(folder / "mesh.png")
    assert (folder / "mesh.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tractions": {9: (0, 1)}}, "unknown tag 9"),
        ({"tractions": {2: (0, 1, 2)}}, r"tractions\[2\] must"),
        ({"tractions": {2: lambda x: x}}, r"tractions\[2\] must give shape"),
        ({"tractions": {2: lambda x: x[0]}}, r"tractions\[2\] must give shape"),
        ({"tractions": {2: (0, np.nan)}}, "NaN"),
        ({"body_force": 3.0}, "body_force must"),
        ({"displacements": {1: (0.0, None)}}, "lacks supports"),
        ({"strategy": "p"}, "strategy must"),
        ({"max_dofs": 10}, "more than max_dofs"),
        ({"max_dofs": 10**10}, "limit"),
        ({"model": None}, "model must"),
    ],
)
def test_bad_input(change, cause):
    domain = box("quadrilateral", 2)
    tags = facet_tags(domain, {1: plane(1, -1), 2: plane(1, 1)})
    arguments = {"model": "2d", "facet_tags": tags, "displacements": {1: (0, 0)}} | change
    with pytest.raises(ValueError, match=cause):
        next(ssn.adapt(domain, PAPER, **arguments))


def test_bad_meshes():
    with pytest.raises(ValueError, match="quadrilaterals or hexahedra"):
        ssn.adapt(box("triangle", 2), PAPER, model="2d")
    hp = ssn.HpMesh(box("quadrilateral", 2))
    with pytest.raises(ValueError, match="cells must"):
        hp.refine([4])
    with pytest.raises(ValueError, match="degree"):
        hp.raise_degree([0], by=-2)
