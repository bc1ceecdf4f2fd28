"""Checks of the DOLFINx objects that users hand in."""

from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .._runtime.parallel import shared_errors
from .geometry import check_folds
from .space import MAX_DEGREE
from .tables import TENSOR_CELLS

_SIMPLICES = (basix.CellType.triangle, basix.CellType.tetrahedron)


def check_mesh(mesh: Mesh) -> None:
    tdim, gdim = mesh.topology.dim, mesh.geometry.dim
    if mesh.basix_cell() not in TENSOR_CELLS + _SIMPLICES:
        raise ValueError(
            "The mesh must have quadrilaterals, hexahedra, triangles or tetrahedra, not cells of "
            f"type {mesh.topology.cell_name()}."
        )
    if gdim != tdim:
        raise ValueError(
            f"The mesh has {tdim}D cells but {gdim} coordinates. Read it with gdim={tdim}."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh must have float64 coordinates, not {mesh.geometry.x.dtype}.")
    if mesh.basix_cell() in _SIMPLICES:
        mesh.topology.create_connectivity(tdim, tdim - 1)
        with shared_errors(mesh.comm):
            check_folds(mesh)


def check_degree(cell: basix.CellType, degree: int) -> None:
    most = MAX_DEGREE[basix.geometry(cell).shape[1]] if cell in TENSOR_CELLS else 2
    if not 1 <= degree <= most:
        remedy = "" if cell in TENSOR_CELLS else " Higher ones need quadrilaterals or hexahedra."
        raise ValueError(f"The degree on a {cell.name} must be 1 to {most}, not {degree}.{remedy}")


def check_space(V: fem.FunctionSpace) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx function space, not a {type(V).__name__}.")
    check_mesh(V.mesh)
    element, shape = V.ufl_element(), (V.mesh.geometry.dim,)
    is_lagrange = element.family_name == "P" and not element.discontinuous
    if not is_lagrange or element.lagrange_variant == basix.LagrangeVariant.bernstein:
        raise ValueError(f"V must be a continuous Lagrange space, not {element}.")
    if tuple(V.value_shape) != shape:
        raise ValueError(f"V must be a vector space of shape {shape}, not {tuple(V.value_shape)}.")
    if len(V.component()):
        raise ValueError("V must not be a subspace. Use V.collapse()[0].")
    check_degree(V.mesh.basix_cell(), element.degree)
    size, most = V.dofmap.index_map.size_global * shape[0], np.iinfo(np.int32).max
    if size > min(most, np.iinfo(PETSc.IntType).max):
        raise ValueError(f"V has {size:,} unknowns, and the limit is {most:,}.")


def compiled_load(L: Any, V: fem.FunctionSpace, options: dict[str, Any]) -> fem.Form | None:
    """The linear form, or None if there is none or UFL has simplified it to zero."""
    if L is None or isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()):
        return None
    if isinstance(L, ufl.Form):
        spaces = [argument.ufl_function_space()._cpp_object for argument in L.arguments()]
    elif isinstance(L, fem.Form):
        spaces = L.function_spaces
    else:
        raise TypeError(f"L must be a UFL linear form or None, not a {type(L).__name__}.")
    if len(spaces) != 1:
        raise ValueError(f"L must be a linear form, but it has {len(spaces)} arguments.")
    if spaces[0] != V._cpp_object:
        raise ValueError("L is a form on another space. Write it with ufl.TestFunction(V).")
    copies = {name: dict(option) for name, option in options.items() if option}
    return L if isinstance(L, fem.Form) else fem.form(L, **copies)


def checked_conditions(bcs: Any, V: fem.FunctionSpace) -> tuple[fem.DirichletBC, ...]:
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (None,)
    if not all(isinstance(bc, fem.DirichletBC) for bc in conditions):
        raise TypeError("bcs must be a list of DOLFINx Dirichlet conditions.")
    if not all(V._cpp_object.contains(bc.function_space) for bc in conditions):
        raise ValueError("bcs has a condition on another space. Each must be on V or V.sub(i).")
    return tuple(dict.fromkeys(conditions))
