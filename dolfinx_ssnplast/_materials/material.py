"""Elastoplastic materials."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from .._runtime.arrays import is_number
from .._runtime.parallel import shared_errors
from .curves import RADIUS_PER_STRESS, Curve, as_curve

Coefficient = Any
"""A number, a NumPy array, or a Constant, Function or other UFL expression."""

_POSITIVE = (lambda x: x > 0, "positive")
_NOT_NEGATIVE = (lambda x: x >= 0, "zero or positive")
_RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "E": _POSITIVE,
    "nu": (lambda x: (x > -1) & (x < 0.5), "above -1 and below 0.5"),
    "yield_stress": _POSITIVE,
    "kinematic_modulus": _NOT_NEGATIVE,
    "isotropic_modulus": _NOT_NEGATIVE,
    "mu": _POSITIVE,
    "lmbda + 2/3 mu": _POSITIVE,
    "hardening": _NOT_NEGATIVE,
    "yield_radius": _POSITIVE,
    "isotropic_hardening": _NOT_NEGATIVE,
}
_TENSOR_SHAPES = ((2,) * 4, (3,) * 4)


class Material:
    """A von Mises material in the paper's constants.

        sigma = C (eps - p),    |dev(sigma - H p)|_F <= yield_radius + isotropic_hardening * s,

    where s is the length of the path of p in the Frobenius norm. Each constant may be a number, a
    Constant, a Function or a UFL expression. For the constants of a data sheet, use
    `from_uniaxial`.

    Args:
        lmbda: First Lame constant.
        mu: Shear modulus.
        hardening: H, a scalar or a tensor of fourth order.
        yield_radius: The paper's sigma_y.
        isotropic_hardening: See above.
        elasticity: C as a tensor of fourth order, in place of `lmbda` and `mu`. Tensors have the
            shape (3, 3, 3, 3), or (2, 2, 2, 2) for the model "2d".
    """

    def __init__(
        self,
        lmbda: Coefficient = None,
        mu: Coefficient = None,
        hardening: Coefficient = 0.0,
        yield_radius: Coefficient = None,
        *,
        isotropic_hardening: Coefficient = 0.0,
        elasticity: Coefficient = None,
    ) -> None:
        if elasticity is None:
            values = _scalars(lmbda=lmbda, mu=mu)
            _check_given(**{"lmbda + 2/3 mu": _bulk_modulus(values["lmbda"], values["mu"])})
        elif lmbda is None and mu is None:
            values = {"elasticity": as_coefficient("elasticity", elasticity, _TENSOR_SHAPES)}
        else:
            raise ValueError("Give either lmbda and mu or elasticity, not both.")
        values["hardening"] = as_coefficient("hardening", hardening, ((), *_TENSOR_SHAPES))
        if not shape_of(values["hardening"]):
            _check_given(hardening=values["hardening"])
        values |= _scalars(yield_radius=yield_radius, isotropic_hardening=isotropic_hardening)
        self._values: dict[str, Coefficient] = values
        # Each curve applies where the coefficient of its name is 1.
        self._curves: dict[str, Curve] = {}

    @classmethod
    def from_uniaxial(
        cls,
        E: Coefficient,
        nu: Coefficient,
        yield_stress: Coefficient = None,
        kinematic_modulus: Coefficient = 0.0,
        isotropic_modulus: Coefficient = 0.0,
        *,
        hardening_curve: Any = None,
    ) -> "Material":
        """A material from the results of a tensile test.

        Args:
            E: Young's modulus.
            nu: Poisson's ratio.
            yield_stress: The uniaxial stress at first yield.
            kinematic_modulus: Slope of the back stress over plastic strain.
            isotropic_modulus: Slope of the yield stress over plastic strain.
            hardening_curve: In place of `yield_stress`, the yield stress over plastic strain:
                either rows of (plastic strain, stress), which start at strain 0 and stay constant
                past their end, or a function of a NumPy array.
        """
        if (yield_stress is None) == (hardening_curve is None):
            raise ValueError("Give either yield_stress or a hardening_curve, which starts at it.")
        curve = None if hardening_curve is None else as_curve(hardening_curve)
        given = _scalars(
            E=E,
            nu=nu,
            yield_stress=curve.yield_stress if curve else yield_stress,
            kinematic_modulus=kinematic_modulus,
            isotropic_modulus=isotropic_modulus,
        )
        E, nu = given["E"], given["nu"]
        material = cls(
            lmbda=E * nu / ((1 + nu) * (1 - 2 * nu)),
            mu=E / (2 * (1 + nu)),
            hardening=2 / 3 * given["kinematic_modulus"],
            yield_radius=RADIUS_PER_STRESS * given["yield_stress"],
            isotropic_hardening=2 / 3 * given["isotropic_modulus"],
        )
        # What was given comes first, so that an error names that and not what follows from it.
        material._values = given | material._values
        if curve:
            material._values["curve"], material._curves["curve"] = 1.0, curve
        return material

    @classmethod
    def by_tag(
        cls, mesh: Mesh, cell_tags: MeshTags, materials: Mapping[int, "Material"]
    ) -> "Material":
        """One material for each cell tag. Every cell must have one of these tags. Collective."""
        if not (
            isinstance(materials, Mapping)
            and materials
            and all(isinstance(material, Material) for material in materials.values())
        ):
            raise TypeError("materials must be a dict from cell tags to Materials.")
        region = _regions(mesh, cell_tags, list(materials))
        parts = list(materials.values())

        def choice(values: list[Coefficient]) -> Coefficient:
            if all(is_number(value) and value == values[0] for value in values):
                return values[0]
            chosen = as_ufl(values[0])
            for k, value in enumerate(values[1:], start=1):
                chosen = ufl.conditional(ufl.gt(region, k - 0.5), as_ufl(value), chosen)
            return chosen

        shapes = {shape_of(value) for part in parts for value in part._values.values()} - {()}
        if len(shapes) > 1:
            raise ValueError(f"The tensors in materials differ in shape: {sorted(shapes)}.")
        constants = [part._constants(*(shape[0] for shape in shapes)) for part in parts]
        material = cls(
            **{name: choice([part[name] for part in constants]) for name in constants[0]}
        )
        for k, part in enumerate(parts):
            for name, curve in part._curves.items():
                shares = [part._values[name] if other == k else 0.0 for other in range(len(parts))]
                material._values[f"{name} {k}"] = choice(shares)
                material._curves[f"{name} {k}"] = curve
        return material

    def _constants(self, tensor_dim: int | None = None) -> dict[str, Coefficient]:
        """Arguments of the constructor; with C and H as tensors, if given their dimension."""
        names = ("lmbda", "mu", "elasticity", "hardening", "yield_radius", "isotropic_hardening")
        values = {name: self._values[name] for name in names if name in self._values}
        if tensor_dim:
            delta = np.eye(tensor_dim)
            trace = np.multiply.outer(delta, delta)
            identity = as_ufl((trace.transpose(0, 2, 1, 3) + trace.transpose(0, 2, 3, 1)) / 2)
            if "mu" in values:
                lmbda, mu = values.pop("lmbda"), values.pop("mu")
                values["elasticity"] = lmbda * as_ufl(trace) + 2 * mu * identity
            if not shape_of(values["hardening"]):
                values["hardening"] = values["hardening"] * identity
        return values


def shape_of(value: Coefficient) -> tuple[int, ...]:
    return tuple(value.ufl_shape) if isinstance(value, ufl.core.expr.Expr) else np.shape(value)


def as_ufl(value: Coefficient) -> Any:
    return ufl.as_tensor(value.tolist()) if isinstance(value, np.ndarray) else ufl.as_ufl(value)


def as_coefficient(name: str, value: Any, shapes: tuple[tuple[int, ...], ...]) -> Coefficient:
    """The value as a float, a float array or a UFL expression, in one of these shapes."""
    if isinstance(value, ufl.core.expr.Expr):
        if ufl.algorithms.extract_arguments(value) or value.ufl_free_indices:
            raise ValueError(f"{name} must not contain a test or trial function, or free indices.")
    elif is_number(value) or isinstance(value, np.ndarray | list | tuple):
        try:
            value = np.array(value, dtype=float) if np.ndim(value) else float(np.array(value))
        except (TypeError, ValueError):
            raise TypeError(f"{name} is not an array of numbers. Use ufl.as_tensor.") from None
    else:
        raise TypeError(
            f"{name} must be a number, Constant, Function or UFL expression, not {value!r}."
        )
    if shape_of(value) not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
        raise ValueError(f"{name} must be {wanted}, but has the shape {shape_of(value)}.")
    return value


def known_value(value: Coefficient) -> Any:
    """The numbers of a coefficient that is plainly the same everywhere, or None."""
    if isinstance(value, fem.Constant):
        return np.array(value.value)
    return None if isinstance(value, ufl.core.expr.Expr) else np.asarray(value)


def check_range(name: str, values: Any, is_scalar: bool = True) -> None:
    """Refuse values that the coefficient of this name cannot have."""
    values = np.asarray(values)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but is NaN or infinite.")
    if is_scalar and name in _RANGES:
        is_valid, wanted = _RANGES[name]
        if not is_valid(values).all():
            raise ValueError(f"{name} must be {wanted}, but is {values[~is_valid(values)][0]:g}.")


def _bulk_modulus(lmbda: Coefficient, mu: Coefficient) -> Coefficient:
    return lmbda + 2 / 3 * mu


def _check_given(**values: Coefficient) -> None:
    """Check numbers at once. Fields are checked when a problem evaluates them."""
    for name, value in values.items():
        if (numbers := known_value(value)) is not None:
            check_range(name, numbers)


def _scalars(**given: Any) -> dict[str, Coefficient]:
    values = {name: as_coefficient(name, value, ((),)) for name, value in given.items()}
    _check_given(**values)
    return values


def _regions(mesh: Mesh, cell_tags: MeshTags, tags: list[int]) -> fem.Function:
    """The position of each cell's tag in a list."""
    if not (isinstance(mesh, Mesh) and isinstance(cell_tags, MeshTags)):
        raise TypeError("by_tag takes a DOLFINx mesh and its cell tags.")
    if cell_tags.dim != mesh.topology.dim:
        raise ValueError(f"cell_tags must tag cells, not entities of dimension {cell_tags.dim}.")
    region = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    dofs, values = region.function_space.dofmap.list[:, 0], region.x.array
    values[:] = -1
    with shared_errors(mesh.comm):
        for k, tag in enumerate(tags):
            values[dofs[cell_tags.indices[cell_tags.values == tag]]] = k
        if (values[dofs[: mesh.topology.index_map(cell_tags.dim).size_local]] < 0).any():
            missing = sorted(set(cell_tags.values.tolist()) - set(tags))
            fault = f"the cell tags {missing}" if missing else "the cells without a tag"
            raise ValueError(f"materials has no entry for {fault}.")
    region.x.scatter_forward()
    return region
