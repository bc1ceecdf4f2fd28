"""The elastoplastic problem on a DOLFINx function space."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from .._elements.locate import locate
from .._elements.medium import Medium, coefficients
from .._elements.models import select_model
from .._elements.sampling import ExpressionSampler, StandIn, terminals
from .._elements.space import UniformSpace
from .._elements.tables import Points, quadrature
from .._elements.validation import check_space, checked_conditions, compiled_load
from .._io.checkpoint import load_checkpoint, save_checkpoint
from .._io.series import TimeSeries
from .._materials.material import Coefficient, Material
from .._mechanics.body import Body, State
from .._mechanics.fields import field_shape
from .._mechanics.forms import Expr, Forms, quadrature_degree, von_mises
from .._runtime.arrays import Array, is_integer
from .._runtime.parallel import anywhere, global_sum
from .._semismooth.options import NewtonOptions, Report
from .._semismooth.solver import checked_options
from .._semismooth.system import Unknowns
from .._semismooth.whole import WholeSystem
from .store import Store

_SMALL_STRAIN = 0.05


class SmallStrainWarning(UserWarning):
    """A strain has left the range in which a small-strain model can be trusted."""


class PlasticityProblem:
    """Small-strain elastoplasticity in the paper's mixed formulation.

    Each `solve` takes one load step. All methods are collective.

    Args:
        V: A vector Lagrange space for the displacement.
        material: The material. Changes to its Constants and Functions count from the next step.
        L: The load, a UFL linear form on V. In axisymmetry it must carry the weight 2 pi r.
        bcs: Dirichlet conditions on V or its components.
        model: "2d" (the paper's), "plane_strain", "plane_stress", "axisymmetric" or "3d". A 3D
            mesh needs none.
        initial_strain: A strain that causes no stress. A scalar, such as the thermal alpha dT,
            stands for that multiple of the identity.
        newton: Settings of the Newton method.
        petsc_options_prefix: Prefix of the SNES and KSP in PETSc's options database.
        petsc_options: `snes_*`, `ksp_*` and `pc_*` options. None are needed.
        jit_options: As in DOLFINx.
        form_compiler_options: As in DOLFINx. `quadrature_degree` can raise the degree of a's rule.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        material: Material,
        L: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        model: str | None = None,
        initial_strain: Coefficient = None,
        newton: NewtonOptions | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_space(V)
        self._V, self._mesh, self._material = V, V.mesh, material
        self._model = select_model(model, V.mesh.geometry.dim)
        self._values = coefficients(material, self._model, initial_strain)
        self._bcs, self._newton = checked_conditions(bcs, V), checked_options(newton)
        self._petsc = {"petsc_options_prefix": petsc_options_prefix, "petsc_options": petsc_options}
        self._compiler = {
            "jit_options": jit_options,
            "form_compiler_options": form_compiler_options,
        }
        self._L = compiled_load(L, V, self._compiler)

        self._space = UniformSpace(V)
        degree = quadrature_degree(V.mesh, self._space.degree, self._model, self._values)
        asked = (form_compiler_options or {}).get("quadrature_degree", 0)
        degree = max(degree, asked) if is_integer(asked) else degree
        self._forms = Forms(V.mesh, self._model, self._values, degree)
        self._rule = quadrature(V.mesh.basix_cell(), degree)
        self._sampler = ExpressionSampler(V.mesh, self._values, self._rule, self._compiler)

        # How many conditions hold each unknown.
        self._holders = np.zeros(self._space.layout.size)
        for bc in self._bcs:
            self._holders[_owned_dofs(bc)] += 1
        self._space.layout.fixed = np.flatnonzero(self._holders)
        self._build_body()
        self._store = Store(V, self._model.block_size)
        self._series: dict[str, TimeSeries] = {}
        self._is_restarted = self._has_warned = False

    @property
    def u(self) -> fem.Function:
        """The displacement."""
        return self._store.u

    @property
    def p(self) -> fem.Function:
        """The plastic strain, as L coefficients of the basis Phi_k at each Gauss point."""
        return self._store.p

    @property
    def lmbda(self) -> fem.Function:
        """The multiplier dev(sigma - H p), as coefficients of Phi_k in the biorthogonal basis."""
        return self._store.lmbda

    @property
    def accumulated_plastic_strain(self) -> fem.Function:
        """The equivalent plastic strain: sqrt(2/3) |increment of p|, summed over the steps."""
        return self._store.accumulated

    @property
    def stress(self) -> Expr:
        """The stress, a UFL expression of shape (3, 3), or (2, 2) for the model "2d"."""
        return self._forms.stress(self.u, self.p)

    @property
    def plastic_strain(self) -> Expr:
        """The plastic strain, a UFL expression of the shape of the stress."""
        return self._forms.deviator(self.p)

    @property
    def back_stress(self) -> Expr:
        """dev(H p), a UFL expression of the shape of the stress."""
        return self._forms.back_stress(self.p)

    @property
    def von_mises(self) -> Expr:
        """sqrt(3/2) |dev(stress)|, a UFL expression."""
        return von_mises(self.stress)

    @property
    def time(self) -> float | None:
        """The time to which `load_path` has taken the state, or None if it has not."""
        return self._store.time

    def a(self, trial: tuple[Expr, Expr], test: tuple[Expr, Expr]) -> ufl.Form:
        """The paper's a((u, p), (v, q)) in UFL, for pairs from the spaces of `u` and `p`."""
        return self._forms.a(trial, test)

    def solve(self, start: PETSc.Vec | None = None) -> Report:
        """Take one step, from the committed state to the present values of L and bcs.

        Args:
            start: A vector like the `x` of `whole_system`, to start from. If it is the solution
                already, the step only commits it.

        Raises:
            ConvergenceError: If the step fails. The committed state then stays as it was.
        """
        state, load, supports = self._next_step()
        guess = None
        if start is not None:
            like = Unknowns(state.u, state.p, state.c)
            fits = isinstance(start, PETSc.Vec) and start.getLocalSize() == like.flat().size
            if anywhere(self._mesh.comm, not fits):
                raise ValueError("start must be a PETSc vector like whole_system().x.")
            guess = like.filled_with(start.array_r)
        outcome = self._body.step(state, load, supports, guess)
        if outcome.strain > _SMALL_STRAIN and not self._has_warned:
            message = (
                f"The strain reaches {outcome.strain:.3g}, outside the small-strain range (up to "
                f"{_SMALL_STRAIN}). Unless that is at a singular point, the body is near collapse."
            )
            warnings.warn(message, SmallStrainWarning, stacklevel=2)
            self._has_warned = True
        self._store.commit(outcome)
        return outcome.report

    def whole_system(self) -> WholeSystem:
        """F and the paper's H of the next step, as callbacks for a SNES of your own.

        The unknowns are the increments of u (less that of the supports) and of p, and lambda.
        """
        step = self._next_step()
        return self._body.whole_system(*step)

    def dissipation(self) -> float:
        """psi_hp of the plastic increments, with the initial yield radius, over all steps."""
        return self._store.dissipation

    def reaction(self, bc: fem.DirichletBC) -> Array:
        """The total force that a support puts on the body, shape (gdim,).

        Conditions that hold the same unknown share its force equally.
        """
        if not any(bc is known for known in self._bcs):
            raise ValueError("bc must be one of the conditions that the problem was given in bcs.")
        dofs, gdim = _owned_dofs(bc), self._model.gdim
        forces = self._store.reactions.x.array[dofs] / self._holders[dofs]
        return global_sum(self._mesh.comm, np.bincount(dofs % gdim, forces, minlength=gdim))

    def evaluate(self, field: str, points: npt.ArrayLike) -> Array:
        """A field at points, shape (n, *its shape). All ranks pass and get the same.

        Args:
            field: "displacement", "stress", "von_mises", "plastic_strain",
                "accumulated_plastic_strain" or "back_stress".
            points: Shape (n, gdim).
        """
        shape, medium = field_shape(self._model, field), self._medium_anywhere
        count, rows, cells, X = locate(self._mesh, points)
        values = np.zeros((count, *shape))
        if len(rows):
            at = Points(X, one_per_cell=True)
            values[rows] = self._store.patch(cells).fields(medium, at)[field]
        return global_sum(self._mesh.comm, values)

    def write(self, path: str | os.PathLike[str], t: float | None = None) -> None:
        """Add all fields to a time series for ParaView.

        Args:
            path: Ends in ".pvd", or in ".bp" if DOLFINx has ADIOS2. A problem's first call starts
                the series anew; after `load`, a ".pvd" series keeps its earlier times.
            t: The time, which must not decrease. The default is `time`, or else one unit after
                the last frame.
        """
        key = os.path.abspath(path)
        if key not in self._series:
            self._series[key] = TimeSeries(self._mesh, key, resumes=self._is_restarted)
        patches = [self._store.patch(batch.cells.index) for batch in self._space.batches]
        self._series[key].write(patches, self._medium_anywhere, self.time if t is None else t)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to one file. An existing one is replaced only at the very end."""
        save_checkpoint(path, self._mesh, self._identity(), self._store.snapshot())

    def load(self, path: str | os.PathLike[str]) -> None:
        """Take the state from a file that `save` wrote, on any number of ranks.

        Raises:
            ValueError: If the file is damaged, too new, or for another mesh, degree or model. The
                state then stays as it was.
        """
        like = self._store.snapshot()
        self._store.restore(load_checkpoint(path, self._mesh, self._identity(), like))
        self._is_restarted = True
        self._series = {key: kept for key, kept in self._series.items() if key.endswith(".bp")}

    def _identity(self) -> dict[str, Any]:
        element = self._V.element.basix_element
        variant = element.lagrange_variant.name if element.degree > 2 else "any"
        return {"model": self._model.name, "degree": element.degree, "Lagrange variant": variant}

    def _build_body(self) -> None:
        medium = Medium(self._model, self._material, self._values, self._sampler)
        rule = self._rule
        self._body = Body(
            self._space,
            medium,
            lambda _: rule,
            self._newton,
            self._petsc,
            self._compiler["jit_options"],
        )
        self._built_for = [array.copy() for array in terminals(self._material._values)]

    def _next_step(self) -> tuple[State, Array, Array]:
        """The committed state, and the present load and supports."""
        now = terminals(self._material._values)
        if anywhere(self._mesh.comm, not all(map(np.array_equal, now, self._built_for))):
            self._build_body()
        owned = self._space.layout.size
        load, supports = np.zeros(owned), np.zeros_like(self.u.x.array)
        if self._L is not None:
            vector = fem.assemble_vector(self._L)
            vector.scatter_reverse(la.InsertMode.add)
            load = vector.array[:owned]
        for bc in self._bcs:
            bc.set(supports)
        return self._store.state(), load, supports[:owned]

    @functools.cached_property
    def _medium_anywhere(self) -> Medium:
        stand_in = StandIn(self._mesh, self._values, self._compiler)
        return Medium(self._model, self._material, self._values, stand_in)


def _owned_dofs(bc: fem.DirichletBC) -> npt.NDArray[np.int32]:
    dofs, owned = bc.dof_indices()
    return dofs[:owned]
