import re

import numpy as np
import pytest
from scipy import signal

from tests.fitting.plants import in_a_loop, kinds, resonance, respond
from torchgpsd import Record, fit, load
from torchgpsd.errors import ChangeWarning, MisfitWarning, NonlinearityWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")

SAMPLES = 400
TIME = np.arange(SAMPLES)
NOISE = np.random.default_rng(0).normal(size=SAMPLES)


def levels(seed=1, hold=16):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, SAMPLES), hold)[:SAMPLES]


def lag(u, pole=0.8):
    return signal.lfilter([0, 0, 1 - pole], [1, -pole], u)


def named(posterior):
    return kinds(posterior) & {NonlinearityWarning, ChangeWarning}


def message(posterior, kind):
    """Of the one warning that names a cause."""
    assert named(posterior) == {kind}
    (text,) = (str(each) for each in posterior.warnings if type(each) is kind)
    return text


def number_before(unit, text):
    return float(re.search(rf"([\d.]+){unit}", text)[1])


@pytest.fixture(scope="module")
def valve():
    """The second of two inputs saturates."""
    u = np.c_[levels(2, 11), levels()]
    y = lag(u[:, 0], 0.6) + 2 * lag(np.minimum(u[:, 1], 0.2)) + 0.02 * NOISE
    return fit(Record(50 + 20 * u, 300 + y, 1.0, ("fan", "steam"), ("heat",)))


@pytest.fixture(scope="module")
def worn():
    """The gain halves after 130 s, and there is a gap before that."""
    u = levels()
    y = lag(u) * np.where(TIME < 260, 1, 0.5) + 0.02 * NOISE
    y[50:110] = np.nan
    return fit(Record(u, y, 0.5, ("steam",), ("heat",), time_unit="s"))


def test_a_saturating_input_is_named_with_the_size_of_its_effect(valve):
    text = message(valve, NonlinearityWarning)
    assert "depends on the level of steam" in text
    u = levels()
    bent = 2 * lag(np.minimum(u, 0.2))
    missed = bent - np.polyval(np.polyfit(lag(u), bent, 1), lag(u))
    share = missed.std() / np.std(np.asarray(valve.records[0].y))
    assert number_before("%", text) == pytest.approx(100 * share, rel=0.25)


def test_a_change_is_dated_in_the_users_unit(worn):
    text = message(worn, ChangeWarning)
    assert "heat to steam" in text
    assert number_before(" s into the record", text) == pytest.approx(130, abs=5)


@pytest.mark.parametrize(
    ("name", "kind"), [("valve", NonlinearityWarning), ("worn", ChangeWarning)]
)
def test_a_warning_is_in_the_summary_and_survives_a_file(name, kind, request, tmp_path):
    posterior = request.getfixturevalue(name)
    posterior.save(tmp_path / "model")
    again = load(tmp_path / "model")
    assert issubclass(kind, MisfitWarning)
    assert message(again, kind) == message(posterior, kind)
    assert message(posterior, kind) in again.summary()


def test_a_bent_sensor_is_told_from_a_bent_input():
    u = levels(hold=4)
    text = message(fit(u, np.exp(lag(u)) + 0.01 * NOISE), NonlinearityWarning)
    assert "transform y" in text


def test_a_change_between_experiments_is_placed_there():
    first, second = levels()[:250], levels(2)[:150]
    ys = [lag(first) + 0.02 * NOISE[:250], 2 * lag(second) + 0.02 * NOISE[250:]]
    assert "start of experiment 1" in message(fit([first, second], ys), ChangeWarning)


def test_one_staircase_cannot_tell_a_curve_from_a_change():
    u = TIME // 80 * 1.0
    posterior = fit(u, lag(u + 2 * np.maximum(u - 2, 0)) + 0.03 * NOISE)
    (kind,) = named(posterior)
    assert "cannot tell" in message(posterior, kind)


@pytest.mark.parametrize("bend", [0.03 * levels() ** 2, 0.04 * levels() * (TIME > 200)])
def test_a_trifle_is_not_spoken_of_however_plain(bend):
    assert not named(fit(levels(), lag(levels() + bend) + 1e-3 * NOISE))


@pytest.mark.parametrize(
    "disturbance",
    [
        pytest.param(0.04 * NOISE.cumsum(), id="drift"),
        pytest.param(0.03 * NOISE + 0.6 * (TIME > 215), id="jump"),
        pytest.param(0.03 * NOISE + 0.6 * lag(1.0 * (TIME > 215)), id="load"),
        pytest.param(NOISE * np.where(TIME > 300, 0.4, 0.03), id="louder later"),
        pytest.param(0.1 * NOISE * np.exp(1.5 * lag(levels())), id="louder higher"),
    ],
)
def test_a_disturbance_is_neither(disturbance):
    assert not named(fit(levels(), lag(levels()) + disturbance))


def test_feedback_is_neither():
    assert not named(fit(*in_a_loop(1, SAMPLES)))


def test_a_response_that_is_cut_short_is_neither():
    u = np.random.default_rng(1).normal(size=SAMPLES)
    assert not named(fit(u, respond(resonance(0.95, 0.5), u) + 0.1 * NOISE, lags=10))


@pytest.mark.parametrize(("knee", "is_named"), [(0.4, True), (np.inf, False)])
def test_a_loud_experiment_does_not_hide_the_valve_of_a_quiet_one(knee, is_named):
    rng, inputs, outputs = np.random.default_rng(1), [], []
    for level, size in ((0, 0.01), (1, 0.4)):
        inputs.append(np.r_[np.zeros(10), np.repeat(rng.uniform(-1, 1, 24), 10)])
        response = signal.lfilter([0, 0.3], [1, -0.7], np.minimum(inputs[-1], knee))
        outputs.append(level + response + size * rng.normal(size=250))
    assert named(fit(inputs, outputs)) == ({NonlinearityWarning} if is_named else set())
