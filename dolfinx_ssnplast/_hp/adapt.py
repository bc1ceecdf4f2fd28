"""The adaptive loop: solve, estimate, mark, refine."""

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from .._elements.medium import as_initial_strain
from .._elements.pieces import find_pieces
from .._elements.scheme import Scheme, select_element
from .._elements.sources import Sources
from .._elements.space import MAX_DEGREE
from .._elements.validation import check_model
from .._materials.coefficients import Coefficient
from .._materials.material import Material, composition_of
from .._materials.models import select_model
from .._mechanics.body import SolverSettings
from .._runtime.arrays import Indices, Mask, is_number
from .._runtime.jit import cache_folder
from .._semismooth.options import NewtonOptions, checked_options
from .coefficients import RootCoefficients
from .level import Level
from .loads import Loads
from .mesh import HpMesh, changed, forest_of
from .numbering import Numbering
from .roots import MAX_DEPTH
from .solution import HpSolution
from .solver import HpSolver
from .strategies import STRATEGIES, Strategy, bulk

_MOST_DOFS = 5_000_000
"""Every rank holds the forest and the solution, so more ranks do not raise this limit."""
_SOLVER_NOISE = 1e-7
"""An estimate that the tolerance of the solver and round-off can account for."""


def adapt(
    mesh: Mesh | HpMesh,
    material: Material,
    *,
    model: str | None = None,
    element: str = "paper",
    facet_tags: MeshTags | None = None,
    displacements: Mapping[int, Any] | None = None,
    tractions: Mapping[int, Any] | None = None,
    body_force: Any = None,
    initial_strain: Coefficient = None,
    dt: float | None = None,
    strategy: str = "hp",
    max_dofs: int = 100_000,
    tol: float = 0.0,
    fraction: float = 0.5,
    newton: NewtonOptions | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    verbose: bool = True,
) -> Iterator[Level]:
    """Solve one load step from rest on ever better meshes, and yield each level.

    A displacement or load is a function of x, as in `Function.interpolate`, or a tuple of
    components, each a number, such a function or None. None leaves a displacement free.

    Args:
        mesh: Quadrilaterals or hexahedra, which start at degree 2, or an `HpMesh`.
        material: As for `PlasticityProblem`. Its fields live on the DOLFINx mesh.
        model: As for `PlasticityProblem`. In axisymmetry, the loads here need no weight.
        element: As for `PlasticityProblem`.
        facet_tags: Tags of boundary facets of the DOLFINx mesh.
        displacements: Prescribed displacements, by tag.
        tractions: Forces per area, by tag.
        body_force: A force per volume.
        initial_strain: As for `PlasticityProblem`.
        dt: The duration of the step, which a viscous material needs.
        strategy: "hp", "h", "uniform-h" or "uniform-p".
        max_dofs: No level has more unknowns than this.
        tol: Stop at the first level whose relative `estimate` is no larger.
        fraction: The share of the squared estimate that the marked cells hold.
        newton: Settings of the Newton method.
        petsc_options: As for `PlasticityProblem`.
        verbose: Print a line for each level.
    """
    hp_mesh = mesh if isinstance(mesh, HpMesh) else HpMesh(mesh)
    if not isinstance(strategy, str) or strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {list(STRATEGIES)}, not {strategy!r}.")
    if not (is_number(max_dofs) and 0 < max_dofs <= _MOST_DOFS):
        raise ValueError(
            f"max_dofs must be from 1 to the limit of {_MOST_DOFS:,}, not {max_dofs!r}."
        )
    if not (is_number(tol) and tol >= 0):
        raise ValueError(f"tol must be zero or a positive number, not {tol!r}.")
    if not (is_number(fraction) and 0 < fraction <= 1):
        raise ValueError(f"fraction must lie in (0, 1], not be {fraction!r}.")
    roots, composition = forest_of(hp_mesh).roots, composition_of(material)
    kinematics = composition.suited(select_model(model, roots.dim))
    check_model(roots.mesh, kinematics)
    initial = as_initial_strain(initial_strain, kinematics)
    parameters = [*composition.linear_parameters(), *composition.law_parameters(), initial]
    sources, pieces = Sources(roots.mesh, parameters, {}), find_pieces(roots.mesh)
    solver = HpSolver(
        Scheme.on(sources, select_element(element), kinematics, composition),
        composition,
        initial,
        RootCoefficients(roots, sources),
        replace(pieces, of_cell=roots.replicated(pieces.of_cell)),
        Loads(roots, facet_tags, displacements, tractions, body_force),
        dt,
        SolverSettings(checked_options(newton), {"petsc_options": petsc_options}, cache_folder()),
    )
    numbering = Numbering(forest_of(hp_mesh), hp_mesh.degrees)
    if (count := solver.count(numbering)) > max_dofs:
        raise ValueError(f"The first mesh has {count:,} unknowns, more than max_dofs={max_dofs:,}.")

    def levels(mesh: HpMesh, numbering: Numbering) -> Iterator[Level]:
        guess, is_last = None, False
        while True:
            level, solution = solver.solve(mesh, numbering, guess)
            if verbose and roots.comm.rank == 0:
                print(_summary(level), flush=True)
            yield level
            if is_last or level.estimate <= max(tol, _SOLVER_NOISE):
                return
            found = _next_mesh(level, solution, solver, STRATEGIES[strategy], fraction, max_dofs)
            if found is None:
                return
            mesh, numbering, origin, is_last = found
            guess = solution.transferred(numbering, origin)

    return levels(hp_mesh, numbering)


def _next_mesh(
    level: Level,
    solution: HpSolution,
    solver: HpSolver,
    strategy: Strategy,
    fraction: float,
    max_dofs: int,
) -> tuple[HpMesh, Numbering, Indices, bool] | None:
    """The next mesh, its numbering, the origin of its cells, and whether the budget ends there."""
    mesh = level.mesh
    can_split, can_raise = mesh.depths < MAX_DEPTH, mesh.degrees < MAX_DEGREE[forest_of(mesh).dim]
    wanted = np.broadcast_to(strategy.raises_degree(solution), len(mesh))
    raising: Mask = wanted & can_raise
    splitting: Mask = ~raising & can_split & (~wanted | (not strategy.is_uniform))
    possible = np.flatnonzero(raising | splitting)
    if not len(possible):
        return None
    marked = possible
    if not strategy.is_uniform:
        marked = possible[bulk(level.indicators[possible], fraction)]

    def attempt(count: int) -> tuple[HpMesh, Numbering, Indices]:
        chosen = np.isin(np.arange(len(mesh)), marked[:count])
        new, origin = changed(mesh, chosen & splitting, mesh.degrees + (chosen & raising))
        return new, Numbering(forest_of(new), new.degrees), origin

    full = attempt(len(marked))
    if solver.count(full[1]) <= max_dofs:
        return *full, False
    if strategy.is_uniform:
        return None
    # Spend what is left of the budget on the worst cells.
    count = bisect.bisect(
        range(1, len(marked)), max_dofs, key=lambda n: solver.count(attempt(n)[1])
    )
    return (*attempt(count), True) if count else None


def _summary(level: Level) -> str:
    mesh = level.mesh
    return (
        f"{level.dofs:>9,} unknowns {len(mesh):>7,} cells  degrees {mesh.degrees.min()}-"
        f"{mesh.degrees.max():<2}  depth {mesh.depths.max():>2}  estimate {level.estimate:.2e}  "
        f"energy {level.energy:.9g}  {level.report.iterations} Newton iterations"
    )
