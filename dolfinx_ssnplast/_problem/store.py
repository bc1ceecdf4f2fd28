"""The committed state of a problem, held in DOLFINx Functions."""

from collections.abc import Sequence

import basix.ufl
from dolfinx import fem

from .._elements.bases import lagrange_basis, node_order, plastic_element
from .._elements.geometry import mesh_cells, owned_cells
from .._io.checkpoint import Snapshot
from .._materials.curves import RADIUS_PER_STRESS
from .._mechanics.body import Outcome, State
from .._mechanics.fields import Patch
from .._runtime.arrays import Array, Indices
from .._runtime.parallel import anywhere


class Store:
    """All that a problem remembers from one step to the next.

    Attributes:
        reactions: The forces of the supports at the nodes.
        dissipation: Summed over the steps and the ranks.
        tolerance: See `State`.
        time: Where a load path has taken the state, if one has.
    """

    def __init__(self, V: fem.FunctionSpace, block_size: int) -> None:
        mesh, element = V.mesh, V.element.basix_element
        scalar = plastic_element(mesh.basix_cell(), element.degree)
        Q = fem.functionspace(mesh, basix.ufl.blocked_element(scalar, (block_size,)))
        self.u = fem.Function(V, name="displacement")
        self.reactions = fem.Function(V, name="reactions")
        self.p, self.lmbda = fem.Function(Q, name="p"), fem.Function(Q, name="lmbda")
        self.accumulated = fem.Function(
            fem.functionspace(mesh, scalar), name="accumulated_plastic_strain"
        )
        self.dissipation = self.tolerance = 0.0
        self.time: float | None = None
        self._mesh, self._cells = mesh, owned_cells(mesh)
        self._basis = lagrange_basis(mesh.basix_cell(), element.degree, element.lagrange_variant)
        self._owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._orders = node_order(element), node_order(scalar.basix_element)

    def state(self) -> State:
        p, c, accumulated = (
            self._on_cells(f, self._cells).reshape(-1, f.function_space.dofmap.bs)
            for f in (self.p, self.lmbda, self.accumulated)
        )
        path = accumulated[:, 0] / RADIUS_PER_STRESS
        return State(self.u.x.array[: self._owned].copy(), p, c, path, self.tolerance)

    def commit(self, outcome: Outcome) -> None:
        state = outcome.state
        for f, values in ((self.u, state.u), (self.reactions, outcome.reactions)):
            f.x.array[: self._owned] = values
            f.x.scatter_forward()
        self._set(self.p, state.p)
        self._set(self.lmbda, state.c)
        self._set(self.accumulated, RADIUS_PER_STRESS * state.path)
        self.dissipation += outcome.dissipation
        self.tolerance, self.time = state.tolerance, None

    def has_moved(self) -> bool:
        return anywhere(self._mesh.comm, self.u.x.array.any() or self.p.x.array.any())

    def patch(self, index: Indices) -> Patch:
        """The solution on the cells of these local numbers."""
        u, p, accumulated = (self._on_cells(f, index).T for f in (self.u, self.p, self.accumulated))
        return Patch(mesh_cells(self._mesh, index), self._basis, u, p, accumulated)

    def snapshot(self) -> Snapshot:
        scalars = {"dissipation": self.dissipation, "tolerance": self.tolerance, "time": self.time}
        return Snapshot(
            {f.name: self._on_cells(f, self._cells) for f in self._functions()}, scalars
        )

    def restore(self, snapshot: Snapshot) -> None:
        for f in self._functions():
            self._set(f, snapshot.fields[f.name])
        scalars = snapshot.scalars
        self.dissipation, self.tolerance = scalars["dissipation"], scalars["tolerance"]
        self.time = scalars["time"]

    def _functions(self) -> Sequence[fem.Function]:
        return self.u, self.reactions, self.p, self.lmbda, self.accumulated

    def _nodes(self, f: fem.Function, index: Indices) -> Indices:
        order = self._orders[f is not self.u and f is not self.reactions]
        return f.function_space.dofmap.list.take(index, axis=0).take(order, axis=1)

    def _on_cells(self, f: fem.Function, index: Indices) -> Array:
        return f.x.array.reshape(-1, f.function_space.dofmap.bs).take(self._nodes(f, index), axis=0)

    def _set(self, f: fem.Function, values: Array) -> None:
        block, nodes = f.function_space.dofmap.bs, self._nodes(f, self._cells).ravel()
        f.x.array.reshape(-1, block)[nodes] = values.reshape(-1, block)
        f.x.scatter_forward()
