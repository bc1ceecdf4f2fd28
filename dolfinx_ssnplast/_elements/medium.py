"""A material in a kinematic model, as matrices at points."""

from dataclasses import dataclass

import numpy as np

from .._materials.material import Coefficient, Material, as_coefficient, check_range, shape_of
from .._runtime.arrays import Array
from .geometry import Cells
from .models import Model
from .sampling import Sampler
from .tables import Points


def coefficients(
    material: Material, model: Model, initial_strain: Coefficient
) -> dict[str, Coefficient]:
    """All that a problem has to sample, by name."""
    if not isinstance(material, Material):
        raise TypeError(f"material must be a Material, not a {type(material).__name__}.")
    values = dict(material._values)
    for name, value in values.items():
        if shape_of(value) not in ((), (model.dim,) * 4):
            raise ValueError(
                f'In the model "{model.name}", {name} must have the shape {(model.dim,) * 4}.'
            )
    if initial_strain is not None:
        shapes = ((), (model.dim,) * 2)
        values["initial_strain"] = as_coefficient("initial_strain", initial_strain, shapes)
    return values


def times(matrices: Array, vectors: Array) -> Array:
    """Shapes (m, n, points, cells) and (n, points, cells) to (m, points, cells)."""
    if matrices.shape[2:] == (1, 1):
        return constant_times(matrices[:, :, 0, 0], vectors)
    return np.einsum("mnqc,nqc->mqc", matrices, vectors)


def constant_times(matrix: Array, vectors: Array) -> Array:
    """Shapes (m, n) and (n, ...) to (m, ...)."""
    return (matrix @ vectors.reshape(len(vectors), -1)).reshape(len(matrix), *vectors.shape[1:])


@dataclass(frozen=True)
class Medium:
    """Gives a material's matrices at points, acting on the coefficients of the model's bases."""

    model: Model
    material: Material
    values: dict[str, Coefficient]
    sample: Sampler

    def check(self, cells: Cells, points: Points) -> None:
        """Refuse constants that are out of range at these points."""
        sampled = {name: self.sample(name, cells, points) for name in self.material._values}
        for name, values in sampled.items():
            check_range(name, values, is_scalar=values.ndim == 2)
            if values.ndim > 2:
                self._check_tensor(name, values)
        if "mu" in sampled:
            check_range("lmbda + 2/3 mu", sampled["lmbda"] + 2 / 3 * sampled["mu"])

    def elasticity(self, cells: Cells, points: Points) -> Array:
        """C, shape (s, s, points, cells)."""
        model = self.model
        if "elasticity" in self.values:
            C = _projected(self.sample("elasticity", cells, points), model.strains)
        else:
            lmbda, mu = (self.sample(name, cells, points) for name in ("lmbda", "mu"))
            C = np.multiply.outer(np.outer(model.identity, model.identity), lmbda)
            C = C + np.multiply.outer(2 * np.eye(len(C)), mu)
        if model.is_plane_stress:
            C = C - C[:, 2:3] * (C[2:3] / C[2, 2])
            C[2] = C[:, 2] = 0.0
        return C

    def hardening(self, cells: Cells, points: Points) -> Array:
        """H, shape (L, L, points, cells)."""
        H = self.sample("hardening", cells, points)
        if H.ndim > 2:
            return _projected(H, self.model.deviators)
        return np.multiply.outer(np.eye(self.model.block_size), H)

    def initial_strain(self, cells: Cells, points: Points) -> Array:
        """Shape (s, points, cells)."""
        model = self.model
        if "initial_strain" not in self.values:
            return np.zeros((len(model.strains), 1, 1))
        strain = self.sample("initial_strain", cells, points)
        if strain.ndim == 2:
            return np.multiply.outer(model.identity, strain)
        result = np.einsum("sij,ijqc->sqc", model.strains, strain)
        if _differ(np.einsum("sij,sqc->ijqc", model.strains, result), strain):
            raise ValueError("initial_strain must be symmetric, with no shear out of a 2D mesh.")
        return result

    def _check_tensor(self, name: str, tensor: Array) -> None:
        model = self.model
        if _differ(tensor, tensor.swapaxes(0, 1)) or _differ(
            tensor, tensor.transpose(2, 3, 0, 1, 4, 5)
        ):
            raise ValueError(f"{name} must have the symmetries T_ijkl = T_jikl = T_klij.")
        matrices = _projected(tensor, model.strains)
        images = np.einsum("ijklqc,tkl->ijtqc", tensor, model.strains)
        if _differ(images, np.einsum("sij,stqc->ijtqc", model.strains, matrices)):
            raise ValueError(f"{name} must be symmetric about the plane of a 2D mesh.")
        is_elasticity = name == "elasticity"
        matrices = matrices if is_elasticity else _projected(tensor, model.deviators)
        spectra = np.linalg.eigvalsh(matrices.transpose(2, 3, 0, 1))
        floor = (1e-14 if is_elasticity else -1e-12) * np.abs(spectra).max(axis=-1)
        if (spectra[..., 0] < floor).any() or (is_elasticity and not floor.all()):
            raise ValueError(f"{name} must be positive {'' if is_elasticity else 'semi'}definite.")


def _projected(tensor: Array, basis: Array) -> Array:
    return np.einsum("sij,ijklqc,tkl->stqc", basis, tensor, basis, optimize=True)


def _differ(x: Array, y: Array) -> bool:
    return bool(np.abs(x - y).max() > 1e-10 * np.abs(x).max())
