"""What a linear model cannot follow is no fault of the sensor, and real faults still show there."""

import numpy as np
import pytest
from scipy import signal

from experiments.reports import binary, lag
from torchgpsd import fit

pytestmark = pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")


def set_aside(u, y):
    return {each.sample: each.reason for each in fit(u, y, "tc", 60, 1).outliers}


def stepped(rng):
    u = binary(rng, 600, 23)
    return u, lag(10, u) + 0.02 * rng.normal(size=600)


def floods(rng):
    """How much of a shower runs off depends on the soil, which no input tells."""
    rain = (rng.uniform(size=600) < 0.03) * rng.uniform(1, 3, 600)
    return rain, lag(3, rain * rng.lognormal(0, 0.5, 600)) + 0.005 * rng.normal(size=600)


def overflow(rng):
    """A tank fills far faster while the one above it spills over."""
    u = signal.lfilter(*signal.butter(4, 0.04), rng.normal(size=600))
    upper = lag(10, u / u.std())
    return u, lag(15, upper + 6 * (upper > 1)) + 0.01 * rng.normal(size=600)


def rectifier(rng):
    """The output follows a rising input at once, and a falling one slowly."""
    u = binary(rng, 600, 23)
    return u, np.maximum(lag(1, u), lag(8, u)) + 0.01 * rng.normal(size=600)


def steady_start(rng):
    """The noise comes from the running plant, so there is none before the test begins."""
    running = np.arange(600) >= 100
    u = running * binary(rng, 600, 23)
    return u, 5 + lag(10, u) + 0.02 * running * rng.normal(size=600)


def uneven_quantiser(rng):
    """A gauge resolves high levels finely, and low ones more coarsely than the noise there."""
    u = binary(rng, 600, 60)
    level = lag(10, u)
    y = level + np.where(level > -0.7, 0.03, 0.01) * rng.normal(size=600)
    return u, np.where(y > -0.7, y.round(4), 0.05 * np.round(y / 0.05) + 0.001)


@pytest.mark.parametrize("make", [floods, overflow, rectifier, steady_start, uneven_quantiser])
def test_sound_readings_stay_in(make):
    assert not set_aside(*make(np.random.default_rng(1)))


@pytest.mark.parametrize("make", [floods, overflow])
def test_spikes_are_found_where_the_model_is_wrong_too(make):
    u, y = make(np.random.default_rng(1))
    y[[150, 400]] += np.ptp(y) * np.array([1, -1])
    # A neighbour that the model misses in the same direction may go with a spike.
    assert {150, 400} <= set(set_aside(u, y)) <= {149, 150, 151, 399, 400, 401}


@pytest.mark.parametrize("burst", [[3, 3, 3, 3, 3], [3, 1], [1, 3, 1], [2, -2, 2]], ids=str)
def test_a_burst_of_spikes_goes_whole(burst):
    u, y = stepped(np.random.default_rng(1))
    y[300 : 300 + len(burst)] += burst
    assert set_aside(u, y) == dict.fromkeys(range(300, 300 + len(burst)), "spike")


@pytest.mark.parametrize(("first", "end"), [(0, 100), (500, 600)])
def test_a_sensor_may_be_frozen_at_either_end_of_the_record(first, end):
    u, y = stepped(np.random.default_rng(1))
    y[first:end] = y[first]
    assert set_aside(u, y) == dict.fromkeys(range(first + 1, end), "frozen")


def test_noise_that_stops_shows_a_frozen_sensor_while_the_plant_is_steady():
    u = 1.0 * (np.arange(600) >= 100)
    y = lag(10, u) + 0.02 * np.random.default_rng(1).normal(size=600)
    y[300:400] = y[300]
    assert set_aside(u, y) == dict.fromkeys(range(301, 400), "frozen")
