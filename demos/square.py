"""The paper's benchmark: a square that is clamped below and pressed from above."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from common import COMM
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

MATERIAL = ssn.Material(lmbda=1000.0, mu=1000.0, hardening=500.0, yield_radius=5.0)
ENERGY = -0.06590431
"""Of the continuous problem, to within 2e-8, from graded meshes of up to 667,000 unknowns."""
BOTTOM, TOP = 1, 2


def tagged_square(n: int) -> tuple[mesh.Mesh, mesh.MeshTags]:
    domain = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [n, n], mesh.CellType.quadrilateral)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[1]), 1))
    heights = mesh.compute_midpoints(domain, 1, facets)[:, 1]
    return domain, mesh.meshtags(
        domain, 1, facets, np.where(heights < 0, BOTTOM, TOP).astype(np.int32)
    )


def uniform(
    n: int, degree: int, newton: ssn.NewtonOptions | None = None
) -> tuple[ssn.PlasticityProblem, ufl.Form]:
    """The problem on n x n cells, and its load."""
    domain, tags = tagged_square(n)
    V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, tags.find(BOTTOM)), V)
    traction = -400 * ufl.min_value(0, ufl.SpatialCoordinate(domain)[0] ** 2 - 0.25) ** 2
    top = ufl.ds(TOP, domain=domain, subdomain_data=tags, degree=degree + 4)
    load = fem.Constant(domain, 1.0) * traction * ufl.TestFunction(V)[1] * top
    return ssn.PlasticityProblem(V, MATERIAL, load, [clamp], model="2d", newton=newton), load


def cycled(n: int, degree: int) -> tuple[ssn.PlasticityProblem, Callable[[float], None]]:
    """The same with an `apply` that reaches the load at t = 1, and its opposite at t = 3."""
    problem, load = uniform(n, degree)

    def apply(t: float) -> None:
        load.constants()[0].value = min(t, 2 - t)

    return problem, apply


def by_tags(
    start: mesh.Mesh | ssn.HpMesh, tags: mesh.MeshTags, **options: Any
) -> Iterator[ssn.Level]:
    """The adaptive levels, in the form that can start from an `HpMesh`."""
    return ssn.adapt(
        start,
        MATERIAL,
        model="2d",
        facet_tags=tags,
        displacements={BOTTOM: (0.0, 0.0)},
        tractions={TOP: (0.0, lambda x: -400 * np.minimum(0, x[0] ** 2 - 0.25) ** 2)},
        **options,
    )
