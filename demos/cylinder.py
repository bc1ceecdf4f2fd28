"""A quarter of a thick cylinder under inner pressure, in plane strain."""

import basix.ufl
import numpy as np
import ufl
from common import COMM
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

INNER, OUTER, YIELD_STRESS = 50.0, 100.0, 600.0
SHEAR_YIELD = YIELD_STRESS / np.sqrt(3)
LIMIT = 2 * SHEAR_YIELD * np.log(OUTER / INNER)


def cylinder(
    n: int,
    degree: int,
    cell: str = "quadrilateral",
    element: str = "paper",
    material: ssn.Material | None = None,
) -> tuple[ssn.PlasticityProblem, fem.Constant]:
    """The problem on n x 2n curved cells, and its pressure. The default steel does not harden."""
    polar = mesh.create_rectangle(
        COMM, [[INNER, 0], [OUTER, np.pi / 2]], [n, 2 * n], mesh.to_type(cell)
    )
    quadratic = fem.coordinate_element(basix.ufl.element("Lagrange", cell, 2).basix_element)
    domain = fem.interpolate_geometry(polar, quadratic)
    r, angle = domain.geometry.x.T[:2].copy()
    domain.geometry.x[:, :2] = np.c_[r * np.cos(angle), r * np.sin(angle)]

    V, bcs = fem.functionspace(domain, ("Lagrange", degree, (2,))), []
    for axis in (0, 1):
        facets = mesh.locate_entities_boundary(
            domain, 1, lambda x, axis=axis: np.isclose(x[axis], 0)
        )
        bcs.append(
            fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))
        )
    bore = mesh.locate_entities_boundary(
        domain, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), INNER)
    )
    ds = ufl.ds(
        1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, bore, 1), degree=degree + 2
    )
    pressure = fem.Constant(domain, 0.0)
    load = -pressure * ufl.dot(ufl.FacetNormal(domain), ufl.TestFunction(V)) * ds
    steel = material or ssn.Material.from_uniaxial(E=210e3, nu=0.3, yield_stress=YIELD_STRESS)
    return ssn.PlasticityProblem(
        V, steel, load, bcs, model="plane_strain", element=element
    ), pressure
