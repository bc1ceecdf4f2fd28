"""Load histories."""

import dataclasses
import io
import logging
import sys

import numpy as np
import pytest
from bodies import WORLD, mapped, pressurized, quarter_ring, square
from dolfinx import fem
from specimens import E, H, Y, metal, stretched_bar

import dolfinx_ssnplast as ssn
from dolfinx_ssnplast._mechanics.predictor import Predictor


def follow(case, times, scale=1.0, **options):
    """The path of a square, and the list of all the times that it tries."""
    tried = []

    def apply(t):
        tried.append(t)
        case.factor.value = scale * t

    return ssn.load_path(case.problem, apply, times, **options), tried


def test_path_lands_on_the_times_and_equals_single_steps():
    times, case, by_hand = [0.0, 0.1 + 0.2, 0.7, 1.0], square(), square()
    steps, tried = follow(case, times)
    assert [(step.t, step.substeps, step.report.converged) for step in steps] == [
        (t, 1, True) for t in times
    ]
    for t in times:
        by_hand.solve(t)
    assert tried == times
    assert case.problem.time == 1.0
    # From three ranks on, the order of a sum follows the arrival of the messages.
    assert np.allclose(case.problem.u.x.array, by_hand.problem.u.x.array, rtol=0, atol=1e-15)


def test_failed_step_is_halved_and_later_ones_grow(monkeypatch):
    case = square()
    solve = case.problem.solve

    def fragile():
        """Between the times 0.25 and 0.5, only steps of an eighth succeed."""
        now, t = case.problem.time or 0.0, float(case.factor.value)
        if now < 0.5 and t > 0.25 and t - now > 0.125:
            raise ssn.ConvergenceError("too far")
        return solve()

    monkeypatch.setattr(case.problem, "solve", fragile)
    steps, tried = follow(case, [1.0, 2.0])
    assert [(step.t, step.substeps) for step in steps] == [(1.0, 5), (2.0, 1)]
    assert tried == [1, 0.5, 0.25, 0.75, 0.5, 0.375, 0.625, 0.5, 0.75, 1, 2]


@pytest.mark.filterwarnings("ignore::dolfinx_ssnplast.SmallStrainWarning")
@pytest.mark.serial
def test_path_stops_at_the_limit_pressure_of_a_cylinder():
    domain = mapped(2, (2, 4), quarter_ring, 4)
    pressure, limit = fem.Constant(domain, 0.0), 2 * 300 * np.log(2) / np.sqrt(3)
    problem = pressurized(
        domain, 5, ssn.Material.from_uniaxial(200e3, 0.3, 300.0), "plane_strain", pressure
    )

    def apply(t):
        pressure.value = t * limit

    with pytest.raises(ssn.ConvergenceError, match=r"reached t = (0\.99|1\.00).*limit load"):
        list(ssn.load_path(problem, apply, [0.5, 1.2]))
    assert problem.time == pytest.approx(1.0, abs=5e-3)
    assert pressure.value == problem.time * limit
    assert problem.solve().iterations == 0


def test_path_that_is_stuck_keeps_its_state_and_can_go_on():
    case = square(newton=ssn.NewtonOptions(max_iterations=1))  # Only elastic steps succeed.
    steps, _ = follow(case, [0.1, 1.0], max_halvings=3)
    with pytest.raises(ssn.ConvergenceError, match=r"reached t = 0\.\d+ and cannot"):
        list(steps)
    assert 0.1 < case.problem.time == case.factor.value < 1
    assert case.problem.dissipation() == 0
    assert case.solve(0.05).converged


def test_nan_load_is_not_halved():
    case = square()
    steps, tried = follow(case, [1.0], scale=np.nan)
    with pytest.raises(ssn.ConvergenceError, match="NaN"):
        list(steps)
    assert tried == [1.0, 0.0]


@pytest.mark.parametrize("times", [[1, 0.5], [0.5, 0.5], [np.nan], 3, ["1"]])
def test_invalid_times(times):
    with pytest.raises(ValueError, match="times must"):
        follow(square(), times)


@pytest.mark.parametrize("place", ["terminal", "notebook", "batch job"])
def test_progress_is_a_bar_where_someone_watches_and_a_log_elsewhere(place, monkeypatch, caplog):
    screen = io.StringIO()
    screen.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", screen)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    with caplog.at_level(logging.INFO, "dolfinx_ssnplast"):
        list(follow(square(), [0.5, 1.0])[0])
    assert ("2/2" in screen.getvalue()) == (place != "batch job" and WORLD.rank == 0)
    assert len(caplog.records) == 2 * (place == "batch job" and WORLD.rank == 0)


def there_and_back(t):
    return np.interp(t, [0, 1, 3], [0, 0.01, -0.01])


@pytest.mark.parametrize("way", ["checkpoint", "snapshot", "same problem"])
def test_history_that_is_given_again_goes_on_where_it_was(way, folder):
    material, times = metal(yield_stress=Y, isotropic_modulus=H), [0.5, 1, 1.5, 2, 2.5, 3]
    bar = stretched_bar(material).follow(there_and_back, times[:4])
    if way == "checkpoint":
        bar.problem.save(folder / "state.npz")
        bar = stretched_bar(material)
        bar.problem.load(folder / "state.npz")
    elif way == "snapshot":
        kept = bar.problem.snapshot()
        bar.follow(there_and_back, [3]).problem.restore(kept)
    assert [step.t for step in bar.follow(there_and_back, times).steps] == [2.5, 3]
    peak = Y + H * (E * 0.01 - Y) / (E + H)
    assert bar.stress() == pytest.approx(-(peak + H * (E * 0.02 - 2 * peak) / (E + H)))
    bar.problem.restore(bar.problem.snapshot())
    with pytest.raises(ValueError, match="past all of them"):
        bar.follow(there_and_back, times)


def test_new_history_with_its_own_clock_is_followed_in_full():
    bar = stretched_bar(metal(yield_stress=Y)).follow(there_and_back, [0.5, 1])
    with pytest.warns(UserWarning, match="give its first time as start"):
        bar.follow(lambda t: 0.01 - 1e-3 * t, [0.5, 1, 2])
    assert len(bar.steps) == 3
    assert bar.stress() == pytest.approx(Y - 2e-3 * E)
    assert len(bar.follow(there_and_back, [0.5, 1], start=0).steps) == 2


def cycle(case):
    return [case.solve(factor).iterations for factor in (0.6, 0.7, 0.8, 0.9, 1.0, 0.0, -1.0)]


def test_extrapolation_saves_iterations_and_changes_no_result(monkeypatch):
    quick, plain = square(8), square(8)
    counts = cycle(quick)
    monkeypatch.setattr(Predictor, "extrapolated", lambda *_: None)
    assert sum(counts) < sum(cycle(plain))
    assert quick.work() == pytest.approx(plain.work(), rel=1e-9)


def test_step_recovers_from_a_bad_extrapolation(monkeypatch):
    sound, misled = square(8), square(8)
    cycle(sound)

    def absurd(_, load, *rest):
        return dataclasses.replace(load.origin, a=load.origin.a + 1e200)

    monkeypatch.setattr(Predictor, "extrapolated", absurd)
    cycle(misled)
    assert misled.work() == pytest.approx(sound.work(), rel=1e-9)
