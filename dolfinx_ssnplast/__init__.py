"""Small-strain elastoplasticity for DOLFINx, by a semismooth Newton method on mixed hp elements."""

from ._runtime import environment as _environment  # noqa: F401

# isort: split
from . import newton
from ._hp.adapt import adapt
from ._hp.level import Level
from ._hp.mesh import HpMesh
from ._materials.material import Material
from ._problem.problem import PlasticityProblem, SmallStrainWarning
from ._problem.stepping import LoadStep, load_path
from .newton import ConvergenceError, NewtonOptions, Report

__all__ = [
    "ConvergenceError",
    "HpMesh",
    "Level",
    "LoadStep",
    "Material",
    "NewtonOptions",
    "PlasticityProblem",
    "Report",
    "SmallStrainWarning",
    "adapt",
    "load_path",
    "newton",
]
