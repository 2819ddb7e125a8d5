"""Each remedy that a warning advises ends the warning, and gives a better model."""

import numpy as np
import pytest
from scipy import signal

from experiments import reports
from tests.fitting.plants import GIVEN, error, in_a_loop, kinds, lag, record, resonance, respond
from torchgpsd import errors, fit

pytestmark = pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")


def advised(category, advice, *arguments, **options):
    """A fit that must give this advice."""
    with pytest.warns(category, match=advice):
        return fit(*arguments, **options)


def measured(g, u, noise=0.05):
    return respond(g, u) + noise * np.random.default_rng(1).normal(size=len(u))


def test_stepping_the_set_point_tells_the_plant_from_the_disturbance():
    still, moved = (
        make(np.random.default_rng(0)) for make in (reports.pi_loop_left_alone, reports.pi_loop)
    )
    before = advised(errors.FeedbackWarning, "set point is stepped", still.u, still.y)
    after = fit(moved.u, moved.y)
    assert errors.FeedbackWarning not in kinds(after)
    misses = [abs(p.step_response([moved.lag]).mean / moved.truth - 1) for p in (before, after)]
    assert misses[1] < 0.1 < misses[0]


def test_denying_a_loop_that_is_not_there():
    """A precise record of a negative feedthrough looks like a controller's law."""
    u, g = (
        signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=200)),
        -2 * lag(0.5, 0),
    )
    y = measured(g, u, 0.01)
    before = advised(errors.FeedbackWarning, "pass feedback=False", u, y, "tc")
    after = fit(u, y, "tc", feedback=False)
    assert errors.FeedbackWarning not in kinds(after)
    assert error(after, g) < 0.01 < 0.5 < error(before, g)


def test_declaring_feedback_removes_its_bias():
    u, y = in_a_loop(1)
    after = fit(u, y, feedback=True)
    assert errors.FeedbackWarning not in kinds(after)
    assert error(after, lag(), 60) < 0.2
    for options in ({"noise": "white"}, {"delay": 0}):
        before = advised(errors.FeedbackWarning, "pass feedback=True", u, y, "tc", **options)
        assert error(before, lag(), 60) > 0.5


def test_declaring_feedback_keeps_held_out_samples_from_overruling_the_plant():
    u, y = in_a_loop(1, 600)
    advice = "held-out.*pass feedback=True"
    before = advised(errors.MisfitWarning, advice, u, y, "tc", delay=1, feedback=False)
    after = fit(u, y, "tc", delay=1, feedback=True)
    assert "held-out" not in after.summary()
    assert error(after, lag(), 60) < 0.2 < 0.5 < error(before, lag(), 60)


def test_shifting_a_late_input_gives_a_causal_model():
    trial = reports.input_logged_late(np.random.default_rng(1))
    before = advised(errors.IdentificationWarning, "shift u0? earlier", trial.u, trial.y)
    with pytest.raises(ValueError, match="cannot look ahead"):
        before.to_scipy()
    shift = -before.delay
    after = fit(trial.u[shift:], trial.y[:-shift])
    assert not after.warnings
    assert after.to_scipy().step(n=100)[1][0][-1, 0] == pytest.approx(1, rel=0.01)


def test_more_lags_complete_a_response_that_was_cut():
    g = resonance(0.95, 0.3)
    u, y = record(g, 500)
    before = advised(errors.TruncationWarning, "give more lags", u, y, "tc", 20, **GIVEN)
    after = fit(u, y, "tc", 120, **GIVEN)
    assert not after.warnings
    assert error(after, g) < 0.06 < 0.3 < error(before, g)


def test_a_longer_record_settles_a_gain_that_was_extrapolated():
    u = reports.binary(np.random.default_rng(0), 1500, 30)
    y = reports.lag(300, u) + 0.001 * np.random.default_rng(1).normal(size=1500)
    before = advised(errors.TruncationWarning, "record for longer", u[:200], y[:200], **GIVEN)
    after = fit(u, y, **GIVEN)
    assert errors.TruncationWarning not in kinds(after)
    doubtful, gain = (each.step_response([10_000]) for each in (before, after))
    assert gain.mean.item() == pytest.approx(1, rel=0.01)
    assert gain.std < doubtful.std / 5


def test_declaring_an_integrator_or_leaving_the_options_on_auto():
    u, g = np.random.default_rng(0).normal(size=150), lag(1.0)
    y = measured(g, u)
    advice = "Pass integrators=1, or leave the options on 'auto'"
    before = advised(errors.StabilityWarning, advice, u, y, "tc", **GIVEN)
    found = advised(errors.StabilityWarning, "integrators=1 if that is expected", u, y)
    declared = fit(u, y, integrators=1)
    assert not declared.warnings
    assert max(error(found, g), error(declared, g)) < 0.01 < 0.3 < error(before, g)


def test_adding_the_missing_input_explains_the_output():
    u = np.random.default_rng(0).normal(size=(300, 2))
    y = respond(0.2 * lag(), u[:, 0]) + measured(resonance(), u[:, 1])
    before = advised(errors.MisfitWarning, "one may be missing", u[:, 0], y, "dc", 40, **GIVEN)
    after = fit(u, y, "dc", 40, **GIVEN)
    assert not after.warnings
    assert error(after, np.c_[0.2 * lag(), resonance()][:, None]) < 0.03
    assert before.score(u[:, 0], y) < 10 < 90 < after.score(u, y)


def test_moving_the_input_further_blurs_the_steps_of_a_sensor():
    u, g = 1.0 * (np.arange(150) >= 10), lag(0.9) / lag(0.9).sum()

    def arguments(size):
        return size * u, np.round(respond(g, size * u) / 0.2) * 0.2, "tc", 100

    before = advised(errors.MisfitWarning, "move the input further", *arguments(1), **GIVEN)
    after = fit(*arguments(50), **GIVEN)
    assert errors.MisfitWarning not in kinds(after)
    assert error(after, g) < 0.1 < 0.5 < error(before, g)


def test_another_kernel_and_the_residuals_expose_a_fit_that_did_not_converge(monkeypatch):
    g = resonance(0.9, 2.5)
    u, y = record(g)
    with monkeypatch.context() as patch:
        patch.setattr("torchgpsd._inference.training.STEPS", 1)
        before = advised(errors.ConvergenceWarning, "another kernel", u, y, "tc", 60, **GIVEN)
    after = fit(u, y, "auto", 60, **GIVEN)
    assert not after.warnings
    assert after.log_evidence > before.log_evidence + 10
    assert error(after, g) < error(before, g) / 2
    assert after.residuals().white


def test_power_at_the_named_frequencies_removes_the_doubt():
    rng, g = np.random.default_rng(0), lag() + resonance(0.8, 2.0)
    slow = np.convolve(rng.normal(size=300), np.hanning(25) / 3)[:300]
    rich = slow + 0.3 * rng.normal(size=300)
    advice = r"to 3\.14 rad.*add power at those frequencies"
    before = advised(errors.ExcitationWarning, advice, slow, measured(g, slow), **GIVEN)
    after = fit(rich, measured(g, rich), **GIVEN)
    assert not after.warnings
    assert error(after, g) < 0.05 < 0.3 < error(before, g)


def test_inputs_that_move_together_are_varied_independently_or_one_is_dropped():
    free = np.random.default_rng(0).normal(size=(300, 2))
    tied, g = free[:, [0, 0]], np.c_[lag(), resonance(0.7)]

    def arguments(u):
        return u, respond(g[:, 0], u[:, 0]) + measured(g[:, 1], u[:, 1]), "tc", 40

    before = advised(errors.ExcitationWarning, "or drop one", *arguments(tied), **GIVEN)
    varied = fit(*arguments(free), **GIVEN)
    dropped = fit(tied[:, 0], *arguments(tied)[1:], **GIVEN)
    assert not varied.warnings and not dropped.warnings
    assert error(varied, g[:, None]) < 0.03 < 0.2 < error(before, g[:, None])
    assert error(dropped, g.sum(1)) < 0.03
