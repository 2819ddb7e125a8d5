"""The test for noise whose size changes."""

import numpy as np
import pytest

from torchgpsd._noise.scales import noise_scales


def with_spikes(rng, samples):
    errors = rng.normal(size=samples)
    errors[rng.integers(samples, size=4)] += rng.uniform(5, 50, 4)
    return errors


@pytest.mark.parametrize(("samples", "experiments"), [(100, 1), (300, 3), (2000, 1)])
@pytest.mark.parametrize(
    ("draw", "most"),
    [(lambda r, n: r.normal(size=n), 1), (lambda r, n: r.standard_t(5, n), 4), (with_spikes, 4)],
    ids=["gaussian", "student", "spikes"],
)
def test_constant_noise_is_seldom_taken_to_change(draw, most, samples, experiments):
    rng = np.random.default_rng(1)
    found = [noise_scales(np.split(draw(rng, samples), experiments)) for _ in range(200)]
    assert sum(each is not None for each in found) <= most


@pytest.mark.parametrize("seed", range(1, 6))
def test_each_experiment_gets_its_own_size_gaps_included(seed):
    rng = np.random.default_rng(seed)
    errors = [0.01 * rng.normal(size=407), np.full(5, np.nan), 0.1 * rng.normal(size=153)]
    errors[0][100:130] = errors[2][:7] = np.nan
    found = noise_scales(errors)
    scales = np.split(found, [407, 412])
    assert len(found) == 407 + 5 + 153
    assert np.mean(found[np.isfinite(np.concatenate(errors))] ** 2) == pytest.approx(1, abs=0.02)
    assert np.ptp(scales[0]) == np.ptp(scales[2]) == 0
    assert scales[2][0] / scales[0][0] == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("samples", [600, 200_000])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_loud_stretch_is_found_and_none_of_it_is_taken_for_quiet(samples, unit):
    time = np.arange(samples) / samples
    truth = np.where((time > 0.41) & (time < 0.72), 5.0, 1.0)
    scales = noise_scales([unit * truth * np.random.default_rng(1).normal(size=samples)])
    ratios = scales / scales[0] / truth
    assert np.mean(np.abs(np.log(ratios)) < 0.25) > 0.93
    assert np.mean(ratios < 0.5) < 0.005


def test_a_reading_that_stands_still_is_not_quiet_noise():
    errors = np.r_[np.full(300, 1e-4), np.random.default_rng(1).normal(size=200)]
    assert noise_scales([errors]) is None


def test_no_samples_get_overwhelming_weight():
    rng = np.random.default_rng(1)
    scales = noise_scales([np.r_[0.005 * rng.normal(size=200), rng.normal(size=400)]])
    assert 10 < scales.max() / scales.min() < 30
    assert noise_scales([0.01 * rng.normal(size=5), rng.normal(size=300)]) is None


@pytest.mark.parametrize("errors", [[], [1.0], [np.nan] * 100, [0.0] * 100])
def test_errors_without_information_leave_the_noise_constant(errors):
    assert noise_scales([np.array(errors)]) is None


@pytest.mark.parametrize("sizes", [(1, 1.8), (1, 6, 1, 6, 1, 6)], ids=["trifle", "bursts"])
def test_a_small_change_or_many_are_left_alone(sizes):
    noise = np.random.default_rng(1).normal(size=3000)
    assert noise_scales([noise * np.repeat(sizes, 3000 // len(sizes))]) is None
