"""How often `fit(u, y)` is right on small records of the kinds that people report trouble with.

A trial passes if the step response at one lag is within a tolerance of the truth. Where the record
cannot tell the truth, it passes if the 99% band holds the truth, or if the fit gives the warning
that the trial names.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import click
import numpy as np
from scipy import signal

import torchgpsd
from experiments import workers

Rng = np.random.Generator


@dataclass(frozen=True)
class Trial:
    u: np.ndarray
    y: np.ndarray
    lag: int
    truth: float  # of the response to a step in the first input
    tolerance: float | None  # relative; None where the record cannot tell the truth
    excuse: str = ""  # the name of a warning class


def lag(tau: float, u: np.ndarray) -> np.ndarray:
    pole = np.exp(-1 / tau)
    return signal.lfilter([0, 1 - pole], [1, -pole], u)


def binary(rng: Rng, samples: int, hold: int) -> np.ndarray:
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold + 1), hold)[:samples]


def _pi_loop(rng: Rng, moves: float) -> tuple[np.ndarray, np.ndarray]:
    setpoint = moves * np.repeat([0, 1, -1, 1, 1, -1, -1, 1, -1, 1], 200)
    load = signal.lfilter([0.02], [1, -0.99], rng.normal(size=2000)) + 0.02 * rng.normal(size=2000)
    (u, y), state, total, pole = np.zeros((2, 2000)), 0.0, 0.0, np.exp(-1 / 20)
    for t in range(2000):
        y[t] = state + load[t]
        total += (setpoint[t] - y[t]) / 20
        u[t] = 0.8 * (setpoint[t] - y[t] + total)
        state = pole * state + 2 * (1 - pole) * (u[t - 3] if t >= 3 else 0)
    return u.round(3), y.round(3)


def pi_loop(rng: Rng) -> Trial:
    """Controller output and measurement of a PI loop; the set point moved, and was not logged."""
    return Trial(*_pi_loop(rng, 0.5), 20, 2 * -np.expm1(-17 / 20), 0.1)


def pi_loop_left_alone(rng: Rng) -> Trial:
    """The same loop with a fixed set point. Any confident answer without a warning is wrong."""
    return Trial(*_pi_loop(rng, 0.0), 119, 1.994, None, "FeedbackWarning")


def error_codes(rng: Rng) -> Trial:
    """A thermometer with steps of 1/16 degree that three times sends an error code."""
    u = 50 + 50 * binary(rng, 1000, 60)
    y = np.round(16 * (20 + 0.05 * lag(30, u) + 0.03 * rng.normal(size=1000))) / 16
    y[rng.choice(1000, 3, replace=False)] = 85, 85, -127
    return Trial(u, y, 199, 0.04993, 0.01)


def frozen_sensor(rng: Rng) -> Trial:
    """A sensor that holds one reading for 400 samples."""
    u = binary(rng, 3000, 37)
    y = lag(20, u) + 0.02 * rng.normal(size=3000)
    y[1000:1400] = y[1000]
    return Trial(u, y, 149, 0.9994, 0.01)


def repeated_readings(rng: Rng) -> Trial:
    """A historian fills each row with the last value that it stored."""
    u = binary(rng, 3000, 37)
    y = lag(20, u) + 0.02 * rng.normal(size=3000)
    return Trial(u, np.repeat(y[::10], 10), 10, -np.expm1(-0.5), 0.03)


def clipped_output(rng: Rng) -> Trial:
    """An accelerometer at its rail for 15% of the samples."""
    u, plant = rng.normal(size=2000), ([0, 0.1], [1, -1.8, 0.97])
    y = signal.lfilter(*plant, u)
    rail = np.quantile(np.abs(y), 0.85)
    clipped = np.clip(y + 0.02 * rng.normal(size=2000), -rail, rail)
    return Trial(u, clipped, 7, signal.lfilter(*plant, np.ones(8))[-1], 0.02)


def step_on_a_drift(rng: Rng) -> Trial:
    """One step, on an output that was rising steadily before it."""
    u = np.r_[np.zeros(200), np.ones(400)]
    y = lag(25, u) + 0.002 * np.arange(600) + 0.03 * rng.normal(size=600)
    return Trial(u, y, 299, 1.0, 0.1)


def input_logged_late(rng: Rng) -> Trial:
    """The input's column lags by three rows, so the output seems to lead."""
    u = 6 * binary(rng, 1003, 10)
    return Trial(u[:-3], (lag(8, u) + 0.03 * rng.normal(size=1003))[3:], 99, 1.0, 0.01)


def groundwater(rng: Rng) -> Trial:
    """Daily rain and pumping for 23 years, and a level read every fortnight."""
    u = rng.exponential(1.0, (8400, 2)) * (rng.random((8400, 2)) < 0.4)
    y = 10 + 5 * lag(100, u[:, 0]) - 20 * lag(1200, u[:, 1]) + 0.02 * rng.normal(size=8400)
    return Trial(u, np.where(np.arange(8400) % 14, np.nan, y), 3000, 5.0, 0.03)


def building(rng: Rng) -> Trial:
    """Five days of a house; the outdoor temperature hardly moves at the time scale of its walls."""
    t = np.arange(-600, 240)
    outdoor = 3 * np.sin(2 * np.pi * t / 48) + 4 * lag(40, rng.normal(size=840))
    heat = 2000.0 * ((t >= 40) & (t < 135)) + 600.0 * (t < -20)
    noise = signal.lfilter([0.03], [1, -0.7], rng.normal(size=840))
    y = 15 + lag(140, outdoor + 0.016 * heat) + 0.002 * lag(2, heat) + noise
    return Trial(np.c_[15 + outdoor, heat][600:], y[600:], 1000, 1.0, None)


def slow_upsets(rng: Rng) -> Trial:
    """Three fast inputs, and an unmeasured load that swings slowly. The plant has no slow mode."""
    u = np.stack([binary(rng, 3000, 2) for _ in range(3)], 1)
    load = lag(300, lag(100, rng.normal(size=4000)))[1000:]
    y = lag(6, u[:, 0]) - 0.7 * lag(10, u[:, 1]) + 0.5 * lag(3, u[:, 2]) + 0.2 * load / load.std()
    return Trial(u, y + 0.03 * rng.normal(size=3000), 2000, 1.0, 0.1)


def two_heaters(rng: Rng) -> Trial:
    """Four steps of each heater, in a draught. The first is far from the sensor, and slow."""
    u = np.zeros((600, 2))
    for column in u.T:
        for start in np.sort(rng.integers(10, 550, 4)):
            column[start:] = rng.uniform(0, 100)
    clean = 0.15 * lag(150, lag(90, u[:, 0])) + 0.5 * lag(150, lag(20, u[:, 1]))
    draught = lag(50, lag(10, rng.normal(size=1100)))[500:]
    noise = 0.1 * draught / draught.std() + 0.01 * rng.normal(size=600)
    truth = 0.15 * lag(150, lag(90, np.ones(301)))[-1]
    return Trial(u, 20 + clean + clean.std() * noise, 300, truth, None)


TRIALS: list[Callable[[Rng], Trial]] = [
    pi_loop,
    pi_loop_left_alone,
    error_codes,
    frozen_sensor,
    repeated_readings,
    clipped_output,
    step_on_a_drift,
    input_logged_late,
    groundwater,
    building,
    slow_upsets,
    two_heaters,
]


def attempt(
    trial: Trial, fit: Callable[..., torchgpsd.Posterior] = torchgpsd.fit
) -> tuple[bool, str]:
    """Whether the fit passes, and its estimate, 99% band and warnings in words."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = fit(trial.u, trial.y)
    step = posterior.step_response(np.array([trial.lag]))
    mean, lower, upper = (float(value.flatten()[0]) for value in (step.mean, *step.interval(0.99)))
    warned = sorted({type(warning).__name__ for warning in posterior.warnings})
    if trial.tolerance is None:
        passed = lower <= trial.truth <= upper or trial.excuse in warned
    else:
        passed = abs(mean / trial.truth - 1) <= trial.tolerance
    return passed, f"{mean:.4g} [{lower:.4g}, {upper:.4g}] for {trial.truth:.4g} {' '.join(warned)}"


@click.command(help=__doc__)
@click.argument(
    "names", nargs=-1, type=click.Choice([make.__name__ for make in TRIALS]), metavar="[NAME]..."
)
@click.option("--seeds", default=10, type=click.IntRange(1), show_default=True)
@click.option("--first-seed", default=0, show_default=True)
@click.option("--jobs", type=int, help="Processes. [default: one for each core]")
def main(names: tuple[str, ...], seeds: int, first_seed: int, jobs: int | None) -> None:
    print("| trial | passes | first failure |")
    print("|---|---|---|")
    chosen = range(first_seed, first_seed + seeds)
    for make in TRIALS:
        if names and make.__name__ not in names:
            continue
        trials = [make(np.random.default_rng(seed)) for seed in chosen]
        results = zip(chosen, workers.run(attempt, trials, jobs, make.__name__), strict=True)
        failures = [f"seed {seed}: {text}" for seed, (passed, text) in results if not passed]
        first = failures[0].strip() if failures else ""
        print(f"| {make.__name__} | {seeds - len(failures)} of {seeds} | {first} |", flush=True)


if __name__ == "__main__":
    main()
