"""The nodes of a space on some facets, with the normals and the areas there."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from .._elements.bases import node_order
from .._elements.geometry import adjugate, mesh_cells, owned_cells
from .._elements.space import UniformSpace
from .._elements.tables import Points
from .._linalg.layout import Layout
from .._materials.models import Model
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import shared_errors


class Site:
    """Where supports act: a space without any, in a kinematic model.

    Attributes:
        x: The positions of the owned nodes, shape (nodes, gdim).
        first: The global number of the first of them.
    """

    def __init__(self, V: fem.FunctionSpace, space: UniformSpace, model: Model) -> None:
        self.V, self.space, self.model, self.layout = V, space, model, space.layout
        self.comm, self.dim = space.layout.comm, model.gdim
        self.first, self.owned = V.dofmap.index_map.local_range[0], V.dofmap.index_map.size_local
        self._layouts: dict[int, Layout] = {}

    @functools.cached_property
    def x(self) -> Array:
        return self.space.affine_functions()[1:].T

    def summed(self, local: Array) -> Array:
        """From the ranks' shares at their local nodes, shape (nodes, ...), to the sums there."""
        width = int(np.prod(local.shape[1:]))
        if width not in self._layouts:
            self._layouts[width] = Layout(self.comm, width, self.owned, self.layout.ghost_nodes)
        return self._layouts[width].accumulated(local.ravel()).reshape(local.shape).copy()

    def zeros(self, *shape: int) -> Array:
        """For all local nodes."""
        return np.zeros((self.layout.local_size // self.dim, *shape))

    def everywhere(self, owned: Array) -> Array:
        """From the owned nodes to all local ones."""
        local = self.zeros(*owned.shape[1:])
        local[: self.owned] = owned
        return self.summed(local)

    def gathered(self, values: Any) -> Any:
        """The rows of all ranks, on each."""
        return np.concatenate(self.comm.allgather(values))


@dataclass(frozen=True)
class Side:
    """The facets that are the same side of their cells.

    Attributes:
        cells: Shape (facets,).
        functions: The basis functions on that side.
        nodes: Shape (facets, functions).
        normals: Outer unit normals at those, shape (facets, functions, gdim).
        moments: The integrals of each function and of its square, shape (facets, functions, 2).
    """

    cells: Indices
    functions: Indices
    nodes: Indices
    normals: Array
    moments: Array


def as_facets(name: str, facets: Any) -> Indices:
    array = np.asarray(facets)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"The facets of a {name} must be indices, as from facet_tags.find.")
    return np.unique(array).astype(np.int32)


class Surface:
    """Building it is collective.

    Attributes:
        areas: The integrals of the functions and of their squares, shape (local nodes, 2).
        nodes: The owned nodes on it.
    """

    def __init__(self, site: Site, name: str, facets: Indices, is_outer: bool = False) -> None:
        self._site, topology = site, site.V.mesh.topology
        topology.create_connectivity(site.dim - 1, site.dim)
        around = topology.connectivity(site.dim - 1, site.dim)
        with shared_errors(site.comm):
            if len(facets) and not 0 <= facets[0] <= facets[-1] < len(around.offsets) - 1:
                raise ValueError(f"The {name} has indices that are no facets of the mesh.")
            if is_outer and (np.diff(around.offsets)[facets] > 1).any():
                raise ValueError(f"The facets of the {name} must lie on the boundary.")
        self.sides = list(self._sides(facets))
        if not site.comm.allreduce(len(self.sides)):
            raise ValueError(f"The {name} has no facets, on any rank.")
        self.areas = self.summed([side.moments for side in self.sides], 2)
        counts = self.summed([np.ones(side.nodes.shape) for side in self.sides])
        self.nodes: Indices = np.flatnonzero(counts[: site.owned])

    def summed(self, values: list[Array], *shape: int) -> Array:
        """From values of shape (facets, functions, ...) on each side to sums at the local nodes."""
        sums = self._site.zeros(*shape)
        for side, part in zip(self.sides, values, strict=True):
            np.add.at(sums, side.nodes, part)
        return self._site.summed(sums)

    def _sides(self, facets: Indices) -> Iterator[Side]:
        site, mesh = self._site, self._site.V.mesh
        kind, basis = mesh.basix_cell(), site.space.basis
        corners = basix.geometry(kind)[basix.topology(kind)[-2]]
        of_cells = mesh.topology.connectivity(site.dim, site.dim - 1).array.reshape(
            -1, len(corners)
        )
        is_chosen = np.isin(of_cells[owned_cells(mesh)], facets)
        order = node_order(site.V.element.basix_element)
        points, weights = basix.make_quadrature(
            basix.cell.subentity_types(kind)[-2][0], 2 * basis.degree + 3
        )
        for k, normal in enumerate(basix.cell.facet_outward_normals(kind)):
            if not len(index := np.flatnonzero(is_chosen[:, k]).astype(np.int32)):
                continue
            cells, origin = mesh_cells(mesh, index), corners[k, 0]
            edges = corners[k, 1 : site.dim] - origin
            functions = np.flatnonzero(np.abs((basis.nodes.coordinates - origin) @ normal) < 1e-12)
            rule, at_nodes = (
                Points(origin + points @ edges),
                Points(basis.nodes.coordinates[functions]),
            )
            (cofactors, _), (nodal, volumes) = (
                adjugate(cells.jacobians(at)) for at in (rule, at_nodes)
            )
            area = np.linalg.norm(np.tensordot(normal, cofactors, 1), axis=0)
            area *= weights[:, None] * np.sqrt(np.linalg.det(edges @ edges.T))
            if site.model.is_axisymmetric:
                area *= 2 * np.pi * cells.positions(rule)[0].clip(0)
            table = basis.tabulate(rule.coordinates)[0][:, functions]
            normals = (np.tensordot(normal, nodal, 1) * np.sign(volumes)).T
            yield Side(
                index,
                functions,
                site.V.dofmap.list[index][:, order[functions]],
                normals / np.linalg.norm(normals, axis=2, keepdims=True),
                np.stack([area.T @ table, area.T @ table**2], axis=2),
            )
