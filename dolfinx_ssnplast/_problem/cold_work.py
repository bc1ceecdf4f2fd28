"""A state without displacement, but with plastic strain from an earlier life."""

from dataclasses import replace

import numpy as np

from .._elements.medium import Medium, strain_coefficients
from .._elements.sampling import ExpressionSampler
from .._elements.sources import Sources
from .._materials.coefficients import Coefficient, as_coefficient
from .._materials.part import FINITE, NOT_NEGATIVE, Parameter
from .._mechanics.body import State
from .._runtime.arrays import joined, row_norms
from .._runtime.parallel import shared_errors
from .setup import Setup


def cold_worked(setup: Setup, plastic_strain: Coefficient, accumulated: Coefficient) -> State:
    """Either coefficient may be None for zero. Collective."""
    body, model = setup.refresh(), setup.model
    state, shape = body.rest(), (model.dim, model.dim)
    if plastic_strain is None and accumulated is None:
        return state
    name, given = "plastic_strain", np.zeros(shape) if plastic_strain is None else plastic_strain
    tensor = Parameter(name, as_coefficient(name, given, (shape,)))
    name, given = "accumulated_plastic_strain", 0.0 if accumulated is None else accumulated
    scalar = Parameter(name, as_coefficient(name, given), NOT_NEGATIVE)
    sources = Sources(setup.mesh, [tensor, scalar], setup.compiler)
    sample = ExpressionSampler(sources, setup.scheme.rules(setup.space.degree))
    medium = Medium(model, setup.composition, tensor, sample)
    with shared_errors(body.comm):
        strains, sums = [], []
        for at in (kernel.integrals for kernel in body.blocks.kernels):
            values = sample(tensor.value, at.cells, at.points)
            FINITE.check(tensor.name, values)
            strains.append(at.means(strain_coefficients(model, tensor.name, values)))
            sums.append(at.parameter(scalar, slice(None), medium))
        strain = joined(strains, len(model.strains))
        p = strain @ model.Phi
        rounding = 1e-8 * row_norms(strain)[:, None]
        if (np.abs(p @ model.Phi.T - strain) > rounding).any():
            raise ValueError("plastic_strain must have no trace in this material.")
        p[np.abs(p) <= 1e-6 * rounding] = 0.0
        history = replace(state.history, plastic=p, accumulated=joined(sums))
        history = body.law.prestrained(history)
    return replace(state, history=history)
