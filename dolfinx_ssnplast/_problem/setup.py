"""The discretization of a problem, kept in step with the user's mesh and coefficients."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from .._elements.medium import Medium, as_initial_strain
from .._elements.pieces import find_pieces
from .._elements.sampling import ExpressionSampler, StandIn
from .._elements.scheme import Scheme, select_element
from .._elements.sources import Sources, Watch, arrays_of
from .._elements.space import UniformSpace
from .._elements.validation import check_model
from .._linalg.layout import Layout
from .._materials.coefficients import Coefficient
from .._materials.composition import Composition
from .._materials.models import select_model
from .._materials.part import Parameter
from .._mechanics.body import Body, Loading, Outcome, SolverSettings, State
from .._mechanics.forms import Forms
from .._mechanics.tangent import Extras
from .._runtime.arrays import Array, is_integer
from .._runtime.parallel import anywhere
from .._semismooth.system import Unknowns
from .._supports.facets import Site
from .._supports.springs import Springs
from .._supports.supports import Supports
from .._supports.touching import Imprint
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
        stiffness: Any,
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
        self._L = compiled_load(L, V, compiler)
        self._pieces = find_pieces(mesh)
        site = Site(V, self.space, self.model)
        self._springs = None if stiffness is None else Springs(site, stiffness, compiler)
        self._spring_matrix = self._springs.matrix() if self._springs else None
        terminals = (*L.coefficients(), *L.constants()) if isinstance(L, ufl.Form) else ()
        self._inputs = [Parameter("L", terminal) for terminal in terminals]

        linear, law = list(composition.linear_parameters()), list(composition.law_parameters())
        self._sources = sources = Sources(mesh, [*linear, *law, self._initial], compiler)
        self._is_torn = False
        springs = self._springs.parameters if self._springs else []
        self._watches = Watch(mesh, linear), Watch(mesh, law), Watch(mesh, springs)
        self._inputs += [*linear, *law, *springs, self._initial]
        asked = (compiler["form_compiler_options"] or {}).get("quadrature_degree", 0)
        least = asked if is_integer(asked) else 0
        self.scheme = scheme = Scheme.on(
            sources, select_element(element), self.model, composition, least
        )
        scheme.element.points(scheme.cell, self.space.degree)  # It refuses what it cannot do.
        sampler = ExpressionSampler(sources, scheme.rules(self.space.degree))
        self._medium = Medium(self.model, composition, self._initial, sampler)
        self.support(bcs)

    def support(self, bcs: Any) -> None:
        """Take other supports. If they are refused, the old ones stay."""
        plain = self.space.layout
        layout = Layout(plain.comm, plain.block, plain.size // plain.block, plain.ghost_nodes)
        site = Site(self.V, self.space.with_layout(layout), self.model)
        supports = Supports(bcs, site, self._pieces, self._spring_matrix, self.compiler)
        self._sources.refresh()
        self.body, self.supports, self.site = self._new_body(supports), supports, site

    def _new_body(self, supports: Supports) -> Body:
        is_rough = any(member.has_friction for member in supports.obstacles.values())
        extras = Extras(self._spring_matrix, bool(supports.obstacles), is_rough, supports.fault)
        return Body(supports.space, self._medium, self.scheme, extras, self._settings)

    def inputs(self) -> list[Array]:
        """The values of the Constants and Functions that the problem reads."""
        values = [bc.g for bc in self.supports.given if isinstance(bc, fem.DirichletBC)]
        prescribed = [g.value if hasattr(g, "value") else g.x.array for g in values]
        return prescribed + arrays_of([*self._inputs, *self.supports.parameters()])

    @functools.cached_property
    def forms(self) -> Forms:
        degree = self.scheme.quadrature_degree(self.space.degree)
        return Forms(self.mesh, self._medium, self._sources.smooth, degree)

    def refresh(self) -> Body:
        """The body, for the present values of the coefficients."""
        self.check_mesh()
        self._sources.refresh()
        linear, law, springs = self._watches
        if self._springs and springs.has_changed():
            # They decide which motions are free, so the supports are set up anew.
            self._spring_matrix = self._springs.matrix()
            self.support(self.supports.given)
            springs.settle()
        if linear.has_changed() or self._is_torn:
            # An error halfway through would leave moduli that are neither the old nor the new ones.
            self._is_torn = True
            if not self.body.update_moduli():
                self.body = self._new_body(self.supports)
            self._is_torn = False
        if law.has_changed() or self.composition.is_live:
            self.body.update_law()
        linear.settle()
        law.settle()
        return self.body

    def step(
        self,
        state: State,
        imprints: Sequence[Imprint],
        dt: float | None,
        start: Unknowns | None = None,
    ) -> tuple[Outcome, list[Imprint]]:
        """From a state to the present loads. The reactions leave out those of obstacles."""
        body, supports = self.refresh(), self.supports
        loading = self.loading(state, imprints, dt)
        outcome = body.step(state, loading, start)
        imprints = list(imprints)
        if supports.contact and loading.obstacles:
            imprints = supports.contact.imprints(
                loading.obstacles, outcome.state.u, outcome.contact_forces
            )
        reactions = outcome.reactions - sum(imprint.force.ravel() for imprint in imprints)
        state = replace(outcome.state, u=supports.centred(outcome.state.u))
        return replace(outcome, state=state, reactions=reactions), imprints

    def loading(self, state: State, imprints: Sequence[Imprint], dt: float | None) -> Loading:
        """The present load and supports."""
        forces = np.zeros(self.space.layout.size)
        if self._L is not None:
            vector = fem.assemble_vector(self._L)
            vector.scatter_reverse(la.InsertMode.add)
            forces = vector.array[: len(forces)]
        u, contact = self.supports.placed(state.u), self.supports.contact
        approach = (
            contact.approach(imprints, state.u, u, self.body.blocks.A_diagonal) if contact else None
        )
        return Loading(self.supports.loaded(forces), u, dt, approach)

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
