"""Materials from the records of tensile tests."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_ssnplast as ssn

pytestmark = pytest.mark.serial
E = 200e3
CURVES = {
    "voce": lambda p: 600 - 250 * np.exp(-15 * p) + 100 * p,
    "plateau": lambda p: 355 + 300 * (1 - np.exp(-12 * (p - 0.015).clip(0))),
    "power": lambda p: 250 + 600 * p**0.3,
}


def record(curve, rows, rng=None, toe=4e-4, compliance=0.0):
    """Engineering strain and stress at a steady rate, with a toe, a neck and a break."""
    p = np.r_[np.zeros(400), np.geomspace(1e-9, 0.4, 4000)]
    true = np.r_[np.linspace(0, curve(p[0]), 400), curve(p[400:])]
    e = np.expm1(p + true / E)
    s = true / (1 + e)
    neck = s.argmax()
    s[neck:] *= 1 - 0.3 * ((e[neck:] - e[neck]) / (e[-1] - e[neck])) ** 2
    e = e + toe * (1 - (1 - s / 50).clip(0) ** 2) + compliance * s
    strain = np.linspace(0, e[-1], rows)
    stress = np.interp(strain, e, s)
    stress[-3:] = 0.0
    if rng is not None:
        strain, stress = strain + rng.normal(0, 3e-6, rows), stress + rng.normal(0, 1.0, rows)
    return strain, stress


def miss(material, curve):
    p = np.array([0.002, 0.01, 0.03, 0.08])
    return np.abs(np.interp(p, *material.fit.hardening_curve.T) / curve(p) - 1).max()


@pytest.mark.parametrize("name", CURVES)
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([5000, 20_000, 100_000]))
def test_noisy_record_gives_its_modulus_and_its_curve(name, seed, rows):
    material = ssn.Material.from_tensile_test(
        *record(CURVES[name], rows, np.random.default_rng(seed)), verbose=False
    )
    assert material.fit.modulus == pytest.approx(E, rel=0.03)
    assert material.fit.toe == pytest.approx(4e-4, abs=4e-5)
    assert miss(material, CURVES[name]) < 0.012


@pytest.mark.parametrize("name", CURVES)
def test_material_reproduces_a_clean_record_and_says_what_was_done(name, capsys):
    material = ssn.Material.from_tensile_test(*record(CURVES[name], 2500))
    said = capsys.readouterr().out
    assert all(word in said for word in ("Fitted", "Dropped", "toe", "necking"))
    stress = CURVES[name](np.array([0.01, 0.05]))
    point = ssn.material_point(material, {"xx": stress / E + [0.01, 0.05]})
    assert point.stress[:, 0, 0] == pytest.approx(stress, rel=2e-3)


def test_given_modulus_replaces_that_of_a_soft_machine():
    strain, stress = record(CURVES["voce"], 5000, compliance=1 / E)
    material = ssn.Material.from_tensile_test(strain, stress, E=E, verbose=False)
    assert material.fit.modulus == pytest.approx(E / 2, rel=0.01)
    # The machine's give counts as stretch when the stress is made a true one.
    assert miss(material, CURVES["voce"]) < 2e-3 + 500 / E
    assert ssn.material_point(material, {"xx": 1e-3}).stress[0, 0, 0] == pytest.approx(200)


def test_unloading_is_dropped():
    strain, stress = record(CURVES["voce"], 5000)
    drop = 300 * np.sin(np.linspace(0, np.pi, 200))
    strain, stress = (
        np.insert(strain, 300, strain[300] - drop / E),
        np.insert(stress, 300, stress[300] - drop),
    )
    material = ssn.Material.from_tensile_test(strain, stress, verbose=False)
    assert material.fit.unloaded > 180
    assert miss(material, CURVES["voce"]) < 2e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda e, s: (100 * e, s), "percent"),
        (lambda e, s: (-e, -s), "tension"),
        (lambda e, s: (e[1:], s), "one length"),
        (lambda e, s: (e, np.where(np.arange(len(s)) == 7, np.nan, s)), "row 7"),
        (lambda e, s: (e[:20], s[:20]), "no plastic range"),
        (lambda e, s: (e[::100], s[::100]), "too few rows"),
    ],
)
def test_unusable_record_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        ssn.Material.from_tensile_test(*change(*record(CURVES["voce"], 5000)))
