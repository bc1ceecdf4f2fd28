"""Small plastic problems, with every kind of cell, model, load and support between them.

Each takes the number of cells along a side, and gives a problem whose loads grow with a Constant.
"""

import functools
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from blocks import ELASTIC, Block, E, Y
from bodies import NU, PAPER, RADIUS, WORLD, H, box, integral, pressurized, surface
from bodies import E as PAPER_E
from dolfinx import fem, mesh
from laws import LAWS, from_update, radial_update

import dolfinx_ssnplast as ssn

STEEL = ssn.Material.from_uniaxial(E=E, nu=0.3, yield_stress=Y, kinematic_modulus=4e4)
OWN_LAW = from_update(functools.partial(radial_update, modulus=4e4))


@dataclass
class Entry:
    problem: ssn.PlasticityProblem
    factor: fem.Constant
    dt: float | None = None

    def apply(self, t):
        """Up to the full load at t = 1, and down to its opposite at t = 3."""
        self.factor.value = np.interp(t, [0, 1, 3], [0, 1, -1])

    def solved(self):
        self.problem.solve(dt=self.dt)
        return self.problem

    @property
    def points(self):
        dim = self.problem.u.function_space.mesh.geometry.dim
        return np.random.default_rng(0).uniform(0.1, 0.9, (200, dim))


def unit(n, cell, degree=2, comm=WORLD, **options):
    dim = 2 + ("hedron" in cell)
    block = Block([1.0] * dim, [n] * dim, degree, cell, comm=comm, **options)
    return block, block.constant(1.0), ufl.SpatialCoordinate(block.mesh)


def pressed(n, cell, comm=WORLD, degree=2, material=STEEL, dt=None, load=1.0, **options):
    """A clamp, a smooth pressure, a shear and a weight."""
    block, f, x = unit(n, cell, degree, comm)
    weight = 2 * np.pi * x[0] if options.get("model") == "axisymmetric" else 1
    normal, v = ufl.FacetNormal(block.mesh), load * block.v
    L = (-600 * ufl.cos(1.5 * x[0]) ** 2 * ufl.dot(normal, v) + 40 * x[0] * v[0]) * weight * f
    L = L * block.ds("y1") - 100 * f * x[0] * weight * v[1] * ufl.dx
    bcs = [block.hold("y0"), block.hold("x0", 0)]
    return Entry(block.problem(material, L, bcs, **options), f, dt)


def layered(n, cell, comm=WORLD):
    """Two materials, a Function for the heat, loads on tagged cells and on an inner line."""
    block, f, x = unit(n, cell, comm=comm)
    domain, v = block.mesh, block.v
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 2)
    is_upper = mesh.compute_midpoints(domain, 2, cells)[:, 1] > 0.5
    tags = mesh.meshtags(domain, 2, cells, is_upper.astype(np.int32))
    soft = ssn.Material.from_uniaxial(E / 3, 0.33, Y * (1 + x[0] / 2) / 2, kinematic_modulus=2e4)
    heat = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    heat.interpolate(lambda x: x[0] * x[1])
    line = mesh.meshtags(
        domain, 1, mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.5)), 1
    )
    L = 300 * f * heat * v[0] * ufl.dx(1, subdomain_data=tags) + 90 * f * x[1] ** 2 * ufl.div(
        v
    ) * ufl.dx(0, subdomain_data=tags)
    L += 200 * f * x[0] * ufl.avg(v)[1] * ufl.dS(1, subdomain_data=line)
    L = 2.5 * L
    material = ssn.Material.by_tag(domain, tags, {0: STEEL, 1: soft})
    bcs = [block.hold("y0"), block.hold("x0", 0)]
    return Entry(block.problem(material, L, bcs, initial_strain=2e-3 * f * heat), f)


def sprung(n, cell, comm=WORLD):
    block, f, x = unit(n, cell, comm=comm)
    u, v, normal = ufl.TrialFunction(block.V), block.v, ufl.FacetNormal(block.mesh)
    bed = E * (1 + x[0]) * ufl.dot(u, normal) * ufl.dot(v, normal) * block.ds("y0")
    L = -700 * f * x[0] ** 2 * v[1] * block.ds("y1")
    return Entry(block.problem(STEEL, L, [], stiffness=bed + E / 9 * u[0] * v[0] * ufl.dx), f)


def rolling(n, cell, comm=WORLD):
    block, f, x = unit(n, cell, comm=comm, warp=lambda x: x + 0.08 * x[:, ::-1] * [1, -1])
    bcs = [ssn.Roller(block.faces["x0"]), ssn.Roller(block.faces["y0"], normal=(0.08, 1.0))]
    return Entry(block.problem(STEEL, -700 * f * x[0] ** 2 * block.v[1] * block.ds("y1"), bcs), f)


def gripped(n, cell, comm=WORLD):
    block, f, _ = unit(n, cell, comm=comm)
    force = f * ufl.as_vector([60.0, 350.0, 0.0][: block.dim])
    return Entry(
        block.problem(STEEL, None, [block.hold("y0"), ssn.Rigid(block.faces["y1"], force=force)]), f
    )


def periodic(n, cell, comm=WORLD):
    block, f, x = unit(n, cell, comm=comm)
    weak = 1 + 0.4 * ufl.sin(2 * np.pi * x[0] + 1) * ufl.cos(2 * np.pi * x[1])
    material = ssn.Material.from_uniaxial(E * weak, 0.3, Y, kinematic_modulus=4e4)
    strain = np.array([[2e-3, 1e-3, 0], [1e-3, 0, 0], [0, 0, 0]])[: block.dim, : block.dim]
    return Entry(block.problem(material, None, [ssn.Periodic(f * ufl.as_tensor(strain))]), f)


def floating(n, cell, comm=WORLD):
    block, f, x = unit(n, cell, comm=comm)
    L = (
        700
        * f
        * x[0] ** 2
        * (2 * x[1] - 1)
        * abs(ufl.FacetNormal(block.mesh)[1])
        * block.v[1]
        * ufl.ds
    )
    return Entry(block.problem(STEEL, L, [ssn.FreeBody()]), f)


def indented(n, cell, comm=WORLD, friction=0.0):
    block, f, _ = unit(n, cell, comm=comm)
    motion = f * ufl.as_vector([0.0, -3e-3])
    punch = ssn.Obstacle(block.faces["y1"], lambda x: 1 + x[0] ** 2 / 150 - x[1], motion, friction)
    return Entry(block.problem(STEEL, None, [block.hold("y0"), block.hold("x0", 0), punch]), f)


def cold_worked(n, cell, comm=WORLD):
    entry = pressed(n, cell, comm, material=LAWS["Chaboche"], load=0.9)
    x = ufl.SpatialCoordinate(entry.problem.u.function_space.mesh)
    entry.problem.reset(plastic_strain=1e-3 * x[0] * x[1] * ufl.diag(ufl.as_vector([1, -1, 0])))
    return entry


def of(make, cell, **options):
    return functools.partial(make, cell=cell, **options)


CATALOGUE = {
    "quadrilaterals": of(pressed, "quadrilateral"),
    "linear triangles": of(pressed, "triangle", degree=1, model="plane_stress"),
    "axisymmetric": of(pressed, "quadrilateral", model="axisymmetric", element="bbar"),
    "axisymmetric triangles": of(pressed, "triangle", model="axisymmetric"),
    "bbar triangles": of(pressed, "triangle", element="bbar"),
    "hexahedra": of(pressed, "hexahedron"),
    "tetrahedra": of(pressed, "tetrahedron"),
    "elastic": of(pressed, "quadrilateral", degree=3, material=ELASTIC),
    "viscous soil": of(pressed, "triangle", material=LAWS["Drucker-Prager and all"], dt=1.0),
    "update": of(pressed, "quadrilateral", material=OWN_LAW, dt=1.0),
    "cold work": of(cold_worked, "quadrilateral"),
    "layers": of(layered, "quadrilateral"),
    "layers of triangles": of(layered, "triangle"),
    "springs": of(sprung, "quadrilateral"),
    "rollers": of(rolling, "triangle"),
    "rigid": of(gripped, "quadrilateral"),
    "rigid hexahedra": of(gripped, "hexahedron"),
    "periodic": of(periodic, "quadrilateral"),
    "periodic tetrahedra": of(periodic, "tetrahedron"),
    "free": of(floating, "triangle"),
    "contact": of(indented, "quadrilateral"),
    "friction": of(indented, "triangle", friction=0.3),
}


def shell(cell, n, degree=2, comm=WORLD):
    """A sector of the ring or of the sphere, on curved cells, that is plastic from 1 to 1.5."""
    flat = box(cell, n, 0.0, 1.0, comm)
    dim, element = flat.geometry.dim, basix.ufl.element("Lagrange", cell, 2).basix_element
    domain = fem.interpolate_geometry(flat, fem.coordinate_element(element))
    x = domain.geometry.x[:, :dim]
    # The warp keeps the edge of the plastic zone off the lines of every refinement.
    r = 1 + x[:, :1] + 0.3 * x[:, :1] * (1 - x[:, :1]) * (1 + x[:, 1:2]) / 2
    if dim == 2:
        x[:] = r * np.c_[np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])]
        return pressurized(domain, degree, PAPER, "2d", 4.8372344789)
    # A third of an octant: the face of a cube, blown up, between four mirrors.
    directions = np.c_[np.ones(len(x)), np.tan(np.pi / 4 * x[:, 1:])]
    x[:] = r * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    V = fem.functionspace(domain, ("Lagrange", degree, (3,)))
    mirrors = [
        ssn.Roller(mesh.locate_entities_boundary(domain, 2, lambda x, n=n: np.abs(n @ x) < 1e-9), n)
        for n in np.array([[0, 1, 0], [0, 0, 1], [1, -1, 0], [1, 0, -1.0]])
    ]
    bore = surface(domain, lambda x: np.isclose(np.linalg.norm(x, axis=0), 1), 6)
    L = -8.7940245473 * ufl.dot(ufl.FacetNormal(domain), ufl.TestFunction(V)) * bore
    return ssn.PlasticityProblem(V, PAPER, L, mirrors)


def shell_error(problem):
    """The relative L2 error of the stress, against the closed form."""
    domain = problem.u.function_space.mesh
    x, dim = ufl.SpatialCoordinate(domain), domain.geometry.dim
    r, c, b = ufl.sqrt(ufl.dot(x, x)), 1.5, 2.0
    S = RADIUS * (dim / (dim - 1)) ** 0.5
    m = 2 * H * (1 - NU**2) / PAPER_E if dim == 2 else 3 * H * (1 - NU) / PAPER_E
    ratio, outer = (c / r) ** dim, (c / b) ** dim
    flowed = (ufl.ln(c / r) + m / dim * (ratio - 1)) / (1 + m)
    radial = (
        -(dim - 1) * S * ufl.conditional(r < c, (1 - outer) / dim + flowed, (ratio - outer) / dim)
    )
    gap = S * ufl.conditional(r < c, (1 + m * ratio) / (1 + m), ratio)
    exact = (radial + gap) * ufl.Identity(dim) - gap * ufl.outer(x, x) / r**2
    dx = ufl.dx(degree=2 * problem.u.function_space.element.basix_element.degree + 2)
    return (integral((problem.stress - exact) ** 2 * dx) / integral(exact**2 * dx)) ** 0.5
