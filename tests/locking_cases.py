"""Two problems on which elements lock: Cook's membrane and Prandtl's punch."""

import numpy as np
import ufl
from bodies import box, held, plane, space, surface
from dolfinx import fem

import dolfinx_ssnplast as ssn

COOK_LIFT = 2.138
"""Of the upper right corner on fine meshes (code_aster, SSNP178)."""
PRANDTL = (2 + np.pi) / np.sqrt(3)
"""The limit pressure of a flat punch in plane strain, over the yield stress."""


def cook(cell, n, degree, **options):
    """The problem after its ten steps, and the lift of the corner."""
    domain = box(cell, n, 0.0)
    s, t = domain.geometry.x.T[:2].copy()
    domain.geometry.x[:, :2] = np.c_[48 * s, 44 * s + t * (44 - 28 * s)]
    V, traction = space(domain, degree), fem.Constant(domain, 0.0)
    L = traction * ufl.TestFunction(V)[1] * surface(domain, plane(0, 48), 2 * degree)
    material = ssn.Material.from_uniaxial(70.0, 0.4999, 0.243, isotropic_modulus=0.135)
    problem = ssn.PlasticityProblem(
        V, material, L, [held(V, plane(0, 0))], model="plane_strain", **options
    )
    for traction.value in np.linspace(0, 0.1125, 11)[1:]:
        problem.solve()
    return problem, problem.evaluate("displacement", [[48, 60]])[0, 1]


def punch(cell, n, degree, model="plane_strain", material=None, steps=10, **options):
    """The problem, and the mean pressure after each step.

    In 3D it is one layer between walls. In axisymmetry it is a ring, so wide that flow is plane.
    """
    is_3d = cell in ("hexahedron", "tetrahedron")
    domain = box(cell, (n, n, 1), 0.0, (4, 4, 4 / n)) if is_3d else box(cell, n, 0.0, 4.0)
    radius = 1000.0 * (model == "axisymmetric")
    domain.geometry.x[:, 0] += radius
    V, depth = space(domain, degree), fem.Constant(domain, 0.0)
    tool = held(V, lambda x: np.isclose(x[1], 4) & (x[0] < radius + 1 + 1e-9), depth, axis=1)
    walls = [(0, radius), (0, radius + 4), (1, 0)] + [(2, 0), (2, 4 / n)] * is_3d
    bcs = [tool, *(held(V, plane(axis, at), axis=axis) for axis, at in walls)]
    material = material or ssn.Material.from_uniaxial(1000.0, 0.3, 1.0)
    problem = ssn.PlasticityProblem(
        V, material, None, bcs, model="3d" if is_3d else model, **options
    )
    area, pressures = (
        4 / n if is_3d else np.pi * (2 * radius + 1) if model == "axisymmetric" else 1.0,
        [],
    )
    for depth.value in np.linspace(0, -0.1, steps + 1)[1:]:
        problem.solve()
        pressures.append(-problem.reaction(tool)[1] / area)
    return problem, np.array(pressures)
