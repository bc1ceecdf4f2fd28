"""Output for ParaView, read back with VTK, and checkpoints."""

import json
import subprocess
import sys
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from bodies import (
    PAPER,
    WORLD,
    adapt_square,
    box,
    distorted,
    homogeneous,
    mapped,
    radial_return,
    space,
    square,
)
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial
FIXTURE = Path(__file__).parent / "data" / "checkpoint_version_1.npz"
MIXED = ssn.Material(1000.0, 1000.0, 300.0, 5.0, isotropic_hardening=200.0)


def read_series(path):
    """For each time, the points and all arrays, among them the signed size of each cell."""
    WORLD.barrier()
    series = {}
    for entry in ET.parse(path).iter("DataSet"):
        reader, sizes = vtkXMLPUnstructuredGridReader(), vtkCellSizeFilter()
        reader.SetFileName(str(path.parent / entry.get("file")))
        sizes.SetInputConnection(reader.GetOutputPort())
        sizes.Update()
        grid = sizes.GetOutput()
        series[float(entry.get("timestep"))] = {
            "points": vtk_to_numpy(grid.GetPoints().GetData())
        } | {
            data.GetArrayName(k): vtk_to_numpy(data.GetArray(k))
            for data in (grid.GetPointData(), grid.GetCellData())
            for k in range(data.GetNumberOfArrays())
        }
    WORLD.barrier()
    return series


@pytest.mark.parametrize(
    ("cell", "degree", "model"),
    [
        ("quadrilateral", 6, "2d"),
        ("triangle", 2, "plane_strain"),
        ("hexahedron", 2, "3d"),
        ("tetrahedron", 1, "3d"),
        ("tetrahedron", 2, "3d"),
    ],
)
def test_series_holds_the_fields_of_a_patch_test(cell, degree, model, folder):
    domain = distorted(mapped(3, 2, seed=0) if cell == "hexahedron" else box(cell, 3))
    dim = domain.geometry.dim
    problem, impose = homogeneous(space(domain, degree), PAPER, model)
    G = np.random.default_rng(1).normal(size=(dim, dim)) / 200
    for step in ssn.load_path(problem, lambda t: impose(t * G), [0.5, 1.0]):
        problem.write(folder / "run.pvd", step.t)
    series = read_series(folder / "run.pvd")
    assert list(series) == [0.5, 1.0]
    for t, frame in series.items():
        stress, p = radial_return(t * G, model)
        deviator = stress - np.trace(stress) / len(stress) * np.eye(len(stress))
        assert np.allclose(frame["displacement"][:, :dim], t * frame["points"][:, :dim] @ G.T)
        for name, tensor in (("stress", stress), ("plastic_strain", p)):
            assert np.allclose(frame[name], np.pad(tensor, (0, 3 - len(tensor))).ravel())
        assert np.allclose(frame["von_mises"], np.sqrt(1.5) * np.linalg.norm(deviator))
        assert np.allclose(frame["accumulated_plastic_strain"], np.sqrt(2 / 3) * np.linalg.norm(p))
        sizes = frame["Area" if dim == 2 else "Volume"]
        assert sizes.min() > 0
        assert sizes.sum() == pytest.approx(2**dim, rel=1e-2 if cell == "hexahedron" else 1e-12)


def test_series_resolves_a_high_degree(folder):
    case = square(4, 8)
    case.solve()
    case.problem.write(folder / "run.pvd")
    (frame,) = read_series(folder / "run.pvd").values()
    assert len(frame["points"]) == 16 * 81
    expected = case.problem.evaluate("displacement", frame["points"])
    assert np.allclose(frame["displacement"][:, :2], expected, rtol=0, atol=1e-13)
    assert frame["displacement"][:, 1].min() == pytest.approx(-0.015287015000, rel=1e-9)


@pytest.mark.skipif(not dolfinx.has_adios2, reason="this DOLFINx has no ADIOS2")
def test_bp_series_holds_the_values(folder):
    """Neither VTK's wheel nor DOLFINx can read ADIOS2 files, so this looks for the raw numbers."""
    case = square()
    for t in (0.5, 1.0):
        case.solve(t)
        case.problem.write(folder / "run.bp", t)
        case.problem.write(folder / "run.pvd", t)
    series = read_series(folder / "run.pvd")
    data = b"".join(path.read_bytes() for path in (folder / "run.bp").glob("data.*"))
    for frame in series.values():
        for name in ("displacement", "stress", "von_mises", "accumulated_plastic_strain"):
            assert all(row.tobytes() in data for row in frame[name][::7])


def test_time_that_runs_backwards_loses_no_frame(folder):
    problem = square().problem
    problem.write(folder / "run.pvd", 2.0)
    with pytest.raises(ValueError, match="must not decrease"):
        problem.write(folder / "run.pvd", 1.0)
    assert list(read_series(folder / "run.pvd")) == [2.0]


def test_unknown_suffix(folder):
    with pytest.raises(ValueError, match=r"\.pvd or \.bp"):
        square().problem.write(folder / "run.xdmf")


def test_adaptive_level_has_degrees_and_indicators(folder):
    *_, level = adapt_square(max_dofs=600)
    level.write(folder / "level.pvd")
    (frame,) = read_series(folder / "level.pvd").values()
    assert frame["Area"].sum() == pytest.approx(4)
    # A cell of degree p is cut into p^2 pieces.
    assert (1 / frame["degree"] ** 2).sum() == pytest.approx(len(level.mesh))
    assert ((frame["indicator"] / frame["degree"]) ** 2).sum() == pytest.approx(level.estimate**2)
    assert np.allclose(
        frame["displacement"][:, :2], level.displacement(frame["points"]), atol=1e-13
    )


def cycle(case, times):
    def apply(t):
        case.factor.value = np.sin(t)

    yield from ssn.load_path(case.problem, apply, times)


def summary(case):
    problem, points = case.problem, [[0.1, 0.9], [-0.9, -0.95], [0.4, 0.3]]
    fields = ("displacement", "stress", "accumulated_plastic_strain")
    values = [problem.evaluate(name, points).ravel() for name in fields]
    return np.concatenate(
        [*values, problem.reaction(case.bc), [problem.dissipation(), problem.time]]
    )


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 3), ("triangle", 2)])
@pytest.mark.parametrize("direction", [1, -1], ids=["to_one_rank", "from_one_rank"])
def test_resumed_cycle_ends_where_the_unbroken_one_does(cell, degree, direction, folder):
    def fresh(comm):
        return square(4, degree, "plane_strain", MIXED, domain=distorted(box(cell, 4, comm=comm)))

    first, second = (fresh(comm) for comm in (WORLD, MPI.COMM_SELF)[::direction])
    path = folder / f"state_{0 if direction > 0 else WORLD.rank}.npz"
    list(cycle(first, [1.0, 2.0, 4.5]))
    first.problem.save(path)
    WORLD.barrier()
    second.problem.load(path if direction > 0 else folder / "state_0.npz")
    assert np.allclose(summary(second), summary(first), rtol=1e-12, atol=1e-12)
    for case in (first, second):
        list(cycle(case, [6.0, 7.5]))
    assert np.allclose(summary(second), summary(first), rtol=1e-8, atol=1e-8)


def test_restart_continues_the_series(folder):
    first, second = square(), square()
    for step in cycle(first, [1.0, 2.0, 3.0]):
        first.problem.write(folder / "run.pvd")
        if step.t == 2:
            first.problem.save(folder / "state.npz")
    second.problem.load(folder / "state.npz")
    for _ in cycle(second, [2.5, 4.0]):
        second.problem.write(folder / "run.pvd")
    assert list(read_series(folder / "run.pvd")) == [1, 2, 2.5, 4]


def test_version_1_always_loads():
    """The file holds the paper's square, 4 x 4 cells of degree 1, at full load."""
    case = square(4, 1)
    case.problem.load(FIXTURE)
    assert case.work() == pytest.approx(0.124303525794, rel=1e-9)
    assert case.problem.dissipation() == pytest.approx(0.020761961713, rel=1e-9)
    assert case.problem.reaction(case.bc) == pytest.approx([0, 40 / 3], abs=1e-8)
    assert case.problem.time == 1.0
    assert case.solve(1.0).iterations == 0


def rewritten(target, header=None, **arrays):
    with np.load(FIXTURE) as archive:
        changed = np.array(json.dumps(json.loads(archive["header"].item()) | (header or {})))
        np.savez(target, **dict(archive) | {"header": changed} | arrays)


def flipped(target):
    data = bytearray(FIXTURE.read_bytes())
    data[len(data) // 2] ^= 0xFF
    target.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flipped, "corrupt"),
        (lambda path: np.savez(path, other=np.ones(3)), "not a checkpoint"),
        (lambda path: rewritten(path, {"version": 2}), "version 2, which is newer"),
        (lambda path: rewritten(path, p=np.full((16, 1, 2), np.nan)), "field p"),
        (lambda path: rewritten(path, p=np.array([{}], dtype=object)), "corrupt"),
    ],
)
def test_damaged_file_is_refused_and_the_state_kept(damage, cause, folder):
    if WORLD.rank == 0:
        damage(folder / "state.npz")
    case = square(4, 1)
    case.solve(0.9)
    before = case.problem.u.x.array.copy()
    with pytest.raises(ValueError, match=cause):
        case.problem.load(folder / "state.npz")
    assert np.array_equal(case.problem.u.x.array, before)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: square(8, 1), "another mesh"),
        (lambda: square(4, 1, size=2.0), "another mesh"),
        (lambda: square(4, 2), "degree"),
        (lambda: square(4, 1, "plane_strain"), "model"),
    ],
)
def test_file_of_another_problem_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make().problem.load(FIXTURE)


def test_missing_file_is_an_error_on_every_rank(folder):
    with pytest.raises(FileNotFoundError):
        square().problem.load(folder / "nothing.npz")


@serial
def test_run_killed_while_saving_keeps_its_checkpoint(folder):
    path = folder / "state.npz"
    path.write_bytes(FIXTURE.read_bytes())
    script = f"""
import os, bodies, numpy
def die(file, **_):
    file.write(b"half of a file")
    file.flush()
    os.kill(os.getpid(), 9)
numpy.savez = die
bodies.square(4, 1).problem.save({str(path)!r})
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent).returncode == -9
    )
    assert path.read_bytes() == FIXTURE.read_bytes()
