"""Meshes, loads and closed forms that several tests use."""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ssnplast as ssn

WORLD = MPI.COMM_WORLD
LMBDA, MU, H, RADIUS = 1000.0, 1000.0, 500.0, 5.0
E, NU = 2500.0, 0.25
PAPER = ssn.Material(lmbda=LMBDA, mu=MU, hardening=H, yield_radius=RADIUS)
ALGORITHM_1 = ssn.NewtonOptions(jacobian="exact", rho=25.0, line_search=False)
DIMENSIONS = {"quadrilateral": 2, "triangle": 2, "hexahedron": 3, "tetrahedron": 3}


def box(cell, n, low=-1.0, high=1.0, comm=WORLD):
    dim = DIMENSIONS[cell]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    corners = [np.broadcast_to(low, dim), np.broadcast_to(high, dim)]
    return create(comm, corners, np.broadcast_to(n, dim).tolist(), mesh.to_type(cell))


def distorted(domain, amount=0.12):
    """Move the nodes inside (-1, 1)^d, by a map that leaves no cell affine."""
    dim = domain.geometry.dim
    x = domain.geometry.x[:, :dim]
    inside = (np.abs(x) < 1 - 1e-9).all(axis=1, keepdims=True)
    x += amount * inside * np.sin(7 * x @ np.cos(np.arange(dim * dim) + 1).reshape(dim, dim) + 1)
    return domain


def mapped(dim, n, mapping=None, order=1, seed=None, comm=WORLD):
    """The image of a grid on (-1, 1)^d. A seed turns and mirrors each cell at random."""
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    element = basix.ufl.element(
        "Lagrange", cell, order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    n = np.broadcast_to(n, dim)
    shape, local = n * order + 1, np.rint(element.basix_element.points * order).astype(int)
    points = 2 * np.indices(shape).reshape(dim, -1).T / (shape - 1) - 1
    rng = np.random.default_rng(seed)
    numbers = np.arange(len(points)) if seed is None else rng.permutation(len(points))
    cells = []
    for corner in itertools.product(*map(range, n)):
        turned = local
        if seed is not None:
            turned = np.where(rng.random(dim) < 0.5, local, order - local)[:, rng.permutation(dim)]
        cells.append(numbers[np.ravel_multi_index((order * np.array(corner) + turned).T, shape)])
    points = (mapping or np.asarray)(points)[np.argsort(numbers)]
    count = None if comm.rank == 0 else 0
    return mesh.create_mesh(comm, np.array(cells)[:count], ufl.Mesh(element), points[:count])


def quarter_ring(points):
    r, angle = 1.5 + points[:, 0] / 2, np.pi / 4 * (1 + points[:, 1])
    return np.c_[r * np.cos(angle), r * np.sin(angle)]


def space(domain, degree):
    return fem.functionspace(domain, ("Lagrange", degree, (domain.geometry.dim,)))


def plane(axis, position):
    return lambda x: np.isclose(x[axis], position, rtol=1e-9, atol=1e-12)


def everywhere(x):
    return np.full(x.shape[1], True)


def facet_tags(domain, markers):
    dim = domain.topology.dim - 1
    found = {tag: mesh.locate_entities_boundary(domain, dim, at) for tag, at in markers.items()}
    facets = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(part) for part in found.values()]).astype(np.int32)
    return mesh.meshtags(domain, dim, np.sort(facets), values[np.argsort(facets)])


def surface(domain, marker, degree):
    tags = facet_tags(domain, {1: marker})
    return ufl.ds(1, domain=domain, subdomain_data=tags, degree=degree)


def held(V, marker, value=None, axis=None):
    """A condition on the boundary facets of a marker, for all components or one."""
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(V.mesh, dim - 1, marker)
    part = V if axis is None else V.sub(axis)
    dofs = fem.locate_dofs_topological(part, dim - 1, facets)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    if value is None:
        value = fem.Constant(V.mesh, np.zeros(dim) if axis is None else 0.0)
    return fem.dirichletbc(value, dofs, part)


def rollers(V, position=0.0):
    return [held(V, plane(axis, position), axis=axis) for axis in range(V.mesh.topology.dim)]


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(values, comm=WORLD):
    return comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)


@dataclass
class Square:
    """The paper's square or cube, with its load times `factor`."""

    problem: ssn.PlasticityProblem
    load: ufl.Form
    bc: fem.DirichletBC
    factor: fem.Constant

    def work(self):
        u = self.problem.u
        return u.function_space.mesh.comm.allreduce(
            fem.assemble_vector(fem.form(self.load)).array @ u.x.array
        )

    def solve(self, factor=1.0):
        self.factor.value = factor
        return self.problem.solve()


def square(n=4, degree=2, model="2d", material=PAPER, *, domain=None, size=1.0, **options):
    if domain is None:
        domain = box("hexahedron" if model == "3d" else "quadrilateral", n, -size, size)
    V, last = space(domain, degree), domain.geometry.dim - 1
    x, factor = ufl.SpatialCoordinate(domain) / size, fem.Constant(domain, 1.0)
    traction = -25 * factor
    for k in range(last):
        traction *= 16 * ufl.min_value(0, x[k] ** 2 - 0.25) ** 2
    load = traction * ufl.TestFunction(V)[last] * surface(domain, plane(last, size), degree + 4)
    bc = held(V, plane(last, -size))
    problem = ssn.PlasticityProblem(V, material, load, bcs=[bc], model=model, **options)
    return Square(problem, load, bc, factor)


def homogeneous(V, material, model, **options):
    """A body whose whole boundary follows u = G x, and the function that sets G."""
    dim, boundary = V.mesh.geometry.dim, fem.Function(V)
    problem = ssn.PlasticityProblem(
        V, material, bcs=[held(V, everywhere, boundary)], model=model, **options
    )
    return problem, lambda G: boundary.interpolate(lambda x: np.asarray(G) @ x[:dim])


def radial_return(G, model):
    """The stress and plastic strain of the paper's material after one step to the gradient G."""
    size = 2 if model == "2d" else 3
    strain = np.pad((G + G.T) / 2, (0, size - len(G)))
    if model == "axisymmetric":
        strain[2, 2] = G[0, 0]
    trial = 2 * MU * (strain - np.trace(strain) / size * np.eye(size))
    p = max(0, 1 - RADIUS / np.linalg.norm(trial)) * trial / (2 * MU + H)
    return LMBDA * np.trace(strain) * np.eye(size) + 2 * MU * (strain - p), p


def ring_stresses(r, c=1.5, b=2.0):
    """sigma_r and sigma_theta of the "2d" ring that is plastic up to the radius c."""
    S, m = np.sqrt(2) * RADIUS, 2 * H * (1 - NU**2) / E
    inner = S / 2 * (1 - c**2 / b**2) + S * (np.log(c / r) + m / 2 * (c**2 / r**2 - 1)) / (1 + m)
    radial = -np.where(r < c, inner, S * c**2 / 2 * (1 / r**2 - 1 / b**2))
    return radial, radial + S * np.where(r < c, (1 + m * c**2 / r**2) / (1 + m), c**2 / r**2)


def pressurized(domain, degree, material, model, pressure, radius=1.0, **options):
    """A sector of a ring or sphere on rollers, under an inner pressure."""
    V, x = space(domain, degree), ufl.SpatialCoordinate(domain)
    inner = surface(domain, lambda x: np.isclose(np.linalg.norm(x, axis=0), radius), 2 * degree + 4)
    weight = 2 * np.pi * x[0] if model == "axisymmetric" else 1
    load = -pressure * weight * ufl.dot(ufl.FacetNormal(domain), ufl.TestFunction(V)) * inner
    return ssn.PlasticityProblem(V, material, load, rollers(V), model=model, **options)


def adapt_square(dim=2, n=4, *, domain=None, start=None, material=PAPER, stress=1.0, **options):
    """The levels of the paper's square or cube. `start` makes an HpMesh of the DOLFINx mesh."""
    domain = domain or box("quadrilateral" if dim == 2 else "hexahedron", n)
    size = largest(domain.geometry.x, domain.comm)

    def pressure(x):
        return -25 * stress * np.prod(16 * np.minimum(0, (x[: dim - 1] / size) ** 2 - 0.25) ** 2, 0)

    return ssn.adapt(
        start(domain) if start else domain,
        material,
        facet_tags=facet_tags(domain, {1: plane(dim - 1, -size), 2: plane(dim - 1, size)}),
        displacements={1: (0.0,) * dim},
        tractions={2: (0.0,) * (dim - 1) + (pressure,)},
        **{"model": f"{dim}d", "verbose": False} | options,
    )
