"""The discretization of a problem, kept in step with the user's mesh and coefficients."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la

from .._elements.medium import Medium, as_initial_strain
from .._elements.pieces import find_pieces
from .._elements.sampling import ExpressionSampler, StandIn
from .._elements.scheme import Scheme, select_element
from .._elements.sources import Sources, Watch
from .._elements.space import UniformSpace
from .._elements.validation import check_model
from .._materials.coefficients import Coefficient
from .._materials.composition import Composition
from .._materials.models import select_model
from .._mechanics.body import Body, Loading, SolverSettings
from .._mechanics.forms import Forms
from .._runtime.arrays import is_integer
from .._runtime.parallel import anywhere
from .._supports.supports import Supports
from .arguments import check_space, compiled_load


class Setup:
    """Takes the arguments of `PlasticityProblem`. All methods are collective."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        composition: Composition,
        L: Any,
        bcs: Any,
        model: str | None,
        element: str,
        initial_strain: Coefficient,
        settings: SolverSettings,
        compiler: Mapping[str, Any],
    ) -> None:
        check_space(V)
        self.V, self.mesh, self.compiler, mesh = V, V.mesh, compiler, V.mesh
        self.composition, self._settings = composition, settings
        self.model = composition.suited(select_model(model, mesh.geometry.dim))
        check_model(mesh, self.model)
        self._initial = as_initial_strain(initial_strain, self.model)
        self._coordinates = mesh.geometry.x.copy()
        self.space = UniformSpace(V)
        self.supports = Supports(bcs, V, self.space.layout)
        self.space.layout.fixed = self.supports.fixed
        self._L = compiled_load(L, V, compiler)
        self._pieces = find_pieces(mesh)

        linear, law = list(composition.linear_parameters()), list(composition.law_parameters())
        self._sources = sources = Sources(mesh, [*linear, *law, self._initial], compiler)
        self._is_torn = False
        self._watches = Watch(mesh, linear), Watch(mesh, law)
        asked = (compiler["form_compiler_options"] or {}).get("quadrature_degree", 0)
        least = asked if is_integer(asked) else 0
        self.scheme = scheme = Scheme.on(
            sources, select_element(element), self.model, composition, least
        )
        scheme.element.points(scheme.cell, self.space.degree)  # It refuses what it cannot do.
        sampler = ExpressionSampler(sources, scheme.rules(self.space.degree))
        self._medium = Medium(self.model, composition, self._initial, sampler)
        self.body = Body(self.space, self._medium, scheme, self._pieces, settings)

    @functools.cached_property
    def forms(self) -> Forms:
        degree = self.scheme.quadrature_degree(self.space.degree)
        return Forms(self.mesh, self._medium, self._sources.smooth, degree)

    def refresh(self) -> Body:
        """The body, for the present values of the coefficients."""
        self.check_mesh()
        self._sources.refresh()
        linear, law = self._watches
        if linear.has_changed() or self._is_torn:
            # An error halfway through would leave moduli that are neither the old nor the new ones.
            self._is_torn = True
            if not self.body.update_moduli():
                self.body = Body(
                    self.space, self._medium, self.scheme, self._pieces, self._settings
                )
            self._is_torn = False
        if law.has_changed() or self.composition.is_live:
            self.body.update_law()
        linear.settle()
        law.settle()
        return self.body

    def loading(self, dt: float | None) -> Loading:
        """The present load and supports."""
        forces = np.zeros(self.space.layout.size)
        if self._L is not None:
            vector = fem.assemble_vector(self._L)
            vector.scatter_reverse(la.InsertMode.add)
            forces = vector.array[: len(forces)]
        return Loading(forces, self.supports.values(), dt)

    def medium_anywhere(self) -> Medium:
        """For any points of the cells."""
        self.check_mesh()
        self._sources.refresh()
        return self._stand_in

    def check_mesh(self) -> None:
        if anywhere(self.mesh.comm, not np.array_equal(self.mesh.geometry.x, self._coordinates)):
            raise ValueError(
                "The mesh has moved since the problem was set up. Move it first, or make a new "
                "problem."
            )

    @functools.cached_property
    def _stand_in(self) -> Medium:
        return Medium(self.model, self.composition, self._initial, StandIn(self._sources))
