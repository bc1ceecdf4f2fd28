"""Materials from a user's own stress update."""

import numpy as np
import pytest
from bodies import WORLD, box, largest, square
from laws import CHABOCHE, HOOKE, NU, E, Y, from_update, radial_update, steel, without_tangent

import dolfinx_ssnplast as ssn

serial = pytest.mark.serial


@pytest.mark.parametrize("update", [radial_update, without_tangent])
@pytest.mark.parametrize(
    ("model", "n"),
    [
        ("plane_strain", 8),
        *(pytest.param(*c, marks=serial) for c in [("plane_stress", 8), ("2d", 8), ("3d", 6)]),
    ],
)
def test_von_mises_as_an_update_gives_the_built_in_answer(update, model, n):
    own, built_in = (square(n, 2, model, material) for material in (from_update(update), steel()))
    for factor in np.array([8.0, 12.0, 0.0, -12.0]) * (1.0 if model == "plane_stress" else 1.5):
        assert own.solve(factor).iterations <= 9
        built_in.solve(factor)
        u = built_in.problem.u.x.array
        assert largest(own.problem.u.x.array - u) < 1e-8 * largest(u)
    assert built_in.problem.dissipation() > 0
    p = built_in.problem.accumulated_plastic_strain.x.array
    assert largest(own.problem.accumulated_plastic_strain.x.array - p) < 1e-7 * largest(p)


def test_tangent_need_not_be_symmetric():
    """Shear stress comes from stretching too, but not the reverse."""
    skewed = HOOKE + 0.2 * E * np.outer(np.eye(6)[3], np.eye(6)[0])

    def update(strain, state, dt):
        return strain @ skewed.T, np.broadcast_to(skewed, (len(strain), 6, 6)), {}

    case = square(model="plane_strain", material=ssn.Material.from_update(E, NU, update))
    assert case.solve().iterations <= 4
    assert case.problem.reaction(case.bc) == pytest.approx([0, 40 / 3], abs=1e-8)


def raises(*_):
    raise KeyError("mine")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (raises, "update raised KeyError: 'mine'"),
        (lambda s, t, z: (s * np.nan, t, z), "NaN or infinite values in stress"),
        (lambda s, t, z: (s, t, z | {"p": z["p"] * np.nan}), r"NaN.*state\['p'\]"),
        (lambda s, t, z: (s[:, :3], t, z), "stress of shape"),
        (lambda s, t, z: (s, t[0], z), "tangent of shape"),
        (lambda s, t, z: (s, t, {}), "state with the names"),
        (lambda s, t, z: (s.astype(np.float32), t, z), "float32"),
        (lambda s, t, z: s, "must return"),
    ],
)
def test_update_that_fails_on_one_rank_loses_no_state(spoil, cause):
    is_spoiled = False

    def update(strain, state, dt):
        result = radial_update(strain, state, dt)
        state["p"] += 1.0  # It may work in place.
        return spoil(*result) if is_spoiled and WORLD.rank == 0 else result

    case, sound = (square(4, 1, "plane_strain", from_update(f)) for f in (update, radial_update))
    for problem in (case, sound):
        problem.solve(15.0)
    is_spoiled = True
    with pytest.raises((ValueError, TypeError, ssn.ConvergenceError), match=cause):
        case.solve(-15.0)
    is_spoiled = False
    for problem in (case, sound):
        problem.solve(-15.0)
    assert case.work() == pytest.approx(sound.work(), rel=1e-9)


def jaxmat_material():
    """jaxmat's Chaboche model with viscosity and Voce hardening."""
    library = pytest.importorskip("jaxmat.materials")
    import jax
    from jax.flatten_util import ravel_pytree
    from jaxmat.tensors import SymmetricTensor2

    law = library.ArmstrongFrederickViscoplasticity(
        library.LinearElasticIsotropic(E=E, nu=NU),
        library.VoceHardening(Y, 300.0, 20.0),
        library.NortonFlow(300.0, 4.0),
        library.ArmstrongFrederickHardening(*np.transpose(CHABOCHE)),
    )
    rest, unpack = ravel_pytree(law.init_state())

    def one_point(strain, state, dt):
        stress, new = type(law).constitutive_update.__wrapped__.__wrapped__(
            law, SymmetricTensor2(array=strain), unpack(state), dt
        )
        return stress.sym.array, (stress.sym.array, ravel_pytree(new)[0])

    batched = jax.jit(jax.vmap(jax.jacfwd(one_point, has_aux=True), (0, 0, None)))

    def update(strain, state, dt):
        tangent, (stress, new) = batched(strain + 1e-18 * np.arange(6), state["all"], dt)
        return stress, tangent, {"all": new}

    return ssn.Material.from_update(E, NU, update, {"all": len(rest)})


@pytest.mark.long
def test_viscous_chaboche_agrees_with_jaxmat():
    theirs = jaxmat_material()
    ours = steel(
        hardening_curve=lambda p: 300 - 100 * np.exp(-20 * p),
        back_stresses=CHABOCHE,
        viscosity=ssn.Norton(300.0, 4.0),
    )
    t = np.arange(1, 121) / 10
    path = {"xx": 4e-3 * np.sin(t), "xy": 3e-3 * np.sin(2 * t), "yz": 1e-4 * t}
    points = [ssn.material_point(material, path, times=t) for material in (theirs, ours)]
    assert np.abs(points[0].stress - points[1].stress).max() < 1e-6 * Y
    cases = [
        square(4, 2, "plane_strain", m, domain=box("quadrilateral", 4)) for m in (theirs, ours)
    ]
    for case in cases:
        list(
            ssn.load_path(
                case.problem,
                lambda t, f=case.factor: setattr(f, "value", 22 * np.sin(t)),
                t[4:50:5],
            )
        )
    assert cases[0].work() == pytest.approx(cases[1].work(), rel=1e-6)
