"""Time one load step with NGSolve: time_ngsolve.py THREADS CASE.

The same discrete problem, by radial return with the consistent tangent, static condensation and
NGSolve's sparse Cholesky factorization. It runs in a process of its own, without DOLFINx.
"""

import json
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np
from cases import MU, RTOL, YIELD_RADIUS, Case, peak_memory, print_result

ng.SetNumThreads(int(sys.argv[1]))
ng.SetHeapSize(1_000_000_000)
case = Case(**json.loads(sys.argv[2]))
dim, degree = case.dim, case.degree

points, cells = case.arrays()
raw = netgen.meshing.Mesh(dim=dim)
raw.AddPoints(np.pad(points, [(0, 0), (0, 3 - dim)]))
cyclic = [0, 1, 3, 2] if dim == 2 else [0, 1, 3, 2, 4, 5, 7, 6]
raw.AddElements(dim, raw.AddRegion("body", dim), cells[:, cyclic].astype(np.int32), base=0)
for name, height in (("bottom", -1), ("top", 1)):
    on_side = np.isclose(points[cells[:, cyclic], -1], height)
    touching = on_side.sum(axis=1) == 2 ** (dim - 1)
    facets = cells[:, cyclic][touching][on_side[touching]].reshape(-1, 2 ** (dim - 1))
    raw.AddElements(dim - 1, raw.AddRegion(name, dim - 1), facets.astype(np.int32), base=0)
mesh = ng.Mesh(raw)
V = ng.VectorH1(mesh, order=degree, dirichlet="bottom")


def gauss(exact_to: int, facets: bool = False) -> ng.comp.DifferentialSymbol:
    shape = {1: ng.SEGM, 2: ng.QUAD, 3: ng.HEX}[dim - facets]
    rules = {shape: ng.IntegrationRule(shape, exact_to)}
    return ng.ds("top", intrules=rules) if facets else ng.dx(intrules=rules)


def strain(v: ng.CF) -> ng.CF:
    return ng.Sym(ng.Grad(v))


def deviator(eps: ng.CF) -> ng.CF:
    """Its part in the plane. In plane strain, the entry zz is -tr(eps) / 3."""
    return eps - ng.Trace(eps) / case.tensor_dim * ng.Id(dim)


def elastic(u: ng.CF, v: ng.CF) -> ng.CF:
    stress = case.lmbda * ng.Trace(strain(u)) * ng.Id(dim) + 2 * MU * strain(u)
    return ng.InnerProduct(stress, strain(v)).Compile() * gauss(2 * degree)


start = time.perf_counter()
with ng.TaskManager():
    (trial, test), u = V.TnT(), ng.GridFunction(V)
    traction = ng.CF(-25.0)
    for x in (ng.x, ng.y)[: dim - 1]:
        traction *= 16 * ng.IfPos(0.25 - x * x, (x * x - 0.25) ** 2, 0)
    load = ng.LinearForm(traction * test[dim - 1] * gauss(degree + 4, facets=True)).Assemble().vec

    k, eta = 2 * MU + case.hardening, 2 * MU * deviator(strain(u))
    size = ng.sqrt(2 * MU * ng.InnerProduct(eta, strain(u)) + 1e-20)
    ratio, normal = ng.IfPos(size - YIELD_RADIUS, YIELD_RADIUS / size, 1), eta / size
    softening = (1 - ratio) * deviator(strain(trial))
    softening += ng.IfPos(1 - ratio, ratio, 0) * ng.InnerProduct(normal, strain(trial)) * normal
    softening = -4 * MU**2 / k * ng.InnerProduct(softening, strain(test))
    relief = -2 * MU * (1 - ratio) / k * ng.InnerProduct(eta, strain(test))
    K = ng.BilinearForm(V, symmetric=True, condense=degree > 1)
    K += elastic(trial, test) + softening.Compile() * gauss(2 * degree - 1)
    forces = ng.LinearForm(elastic(u, test) + relief.Compile() * gauss(2 * degree - 1))
    free, r, step = ng.Projector(V.FreeDofs(), True), load.CreateVector(), load.CreateVector()

    def residual() -> float:
        r.data = free * (load - forces.Assemble().vec)
        return r.Norm()

    norms, inverse = [residual()], None
    while norms[-1] > RTOL * norms[0]:
        if len(norms) > 100:
            raise RuntimeError("The radial return does not converge.")
        K.Assemble()
        if inverse is None:
            inverse = K.mat.Inverse(V.FreeDofs(K.condense), inverse="sparsecholesky")
        else:
            inverse.Update()
        if K.condense:
            step.data = inverse * (r + K.harmonic_extension_trans * r)
            step.data += (K.harmonic_extension * step + K.inner_solve * r).Evaluate()
        else:
            step.data = inverse * r
        slope, length = r.InnerProduct(step), 1.0
        u.vec.data += step
        norms.append(residual())
        while r.InnerProduct(step) < -0.5 * slope and length > 1e-3:
            length /= 2
            u.vec.data -= length * step
            norms[-1] = residual()
seconds = time.perf_counter() - start
print_result(
    seconds=seconds,
    work=load.InnerProduct(u.vec),
    newton=len(norms) - 1,
    krylov=0,
    memory=peak_memory(),
    unknowns=V.ndof,
)
