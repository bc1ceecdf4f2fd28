"""The exact normals of a meshed cylinder, sphere, cone or other surface of degree 2.

Those of its facets are slightly off. A roller with them would keep a body from turning about a
pin, with a stiffness that is all an error of the mesh.
"""

import numpy as np

from .._runtime.arrays import Array
from .facets import Site, Surface

_ON_IT = 1e-9
_LEAST_COSINE = 0.95
"""A facet that is further off a fitted normal is the side of a polygon, and meant to be."""


def exact_normals(site: Site, surface: Surface) -> list[Array] | None:
    """For each side, in the shape of its own. None if no quadric serves. Collective."""
    dim, sides, X = site.dim, surface.sides, site.space.basis.nodes.coordinates
    is_corner = (np.abs(X - X.round()) < 1e-12).all(axis=1)
    sums = surface.summed([s.normals * is_corner[s.functions, None] for s in sides], dim)
    at = np.flatnonzero(sums[: site.owned].any(axis=1))
    vertices, outward = site.gathered(site.x[at]), site.gathered(sums[at])
    if len(vertices) < (dim + 1) * (dim + 2) // 2:  # So few lie on some quadric by chance.
        return None
    centre, size = vertices.mean(axis=0), np.ptp(vertices, axis=0).max()
    fit = site.comm.bcast(_fitted((vertices - centre) / size, outward))
    if fit is None:
        return None
    x = (site.everywhere(site.x) - centre) / size
    gradients = 2 * x @ fit[:dim, :dim] + 2 * fit[dim, :dim]
    normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True).clip(1e-6)
    agrees = all(((normals[s.nodes] * s.normals).sum(axis=2) > _LEAST_COSINE).all() for s in sides)
    return [normals[s.nodes] for s in sides] if all(site.comm.allgather(agrees)) else None


def _fitted(x: Array, outward: Array) -> Array | None:
    """The symmetric Q of the least curved quadric (x, 1) Q (x, 1) = 0 through all points."""
    dim, lifted = x.shape[1], np.c_[x, np.ones(len(x))]
    i, j = np.triu_indices(dim + 1)
    units = np.zeros((len(i), dim + 1, dim + 1))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1.0
    values = np.einsum("ni,kij,nj->nk", lifted, units, lifted)
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    if not len(fits := np.tensordot(axes[sizes < _ON_IT * sizes[0]], units, 1)):
        return None
    # Several fit a plane, or a bore with vertices only on its two rims.
    slopes = np.einsum("ni,kij,nj->k", outward, fits[:, :dim], lifted) / len(x)
    curvatures = np.einsum("kij,lij->kl", fits[:, :dim, :dim], fits[:, :dim, :dim])
    system = np.block([[curvatures, slopes[:, None]], [slopes, 0.0]])
    weights = np.linalg.lstsq(system, np.eye(len(system))[-1])[0][:-1]
    return np.tensordot(weights, fits, 1)
