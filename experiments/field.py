"""Errors of `fit(u, y)` on the kinds of record that engineers bring, each beside an oracle's.

The oracle is maximum likelihood, told the order, the dead time, the noise filter and which samples
are spikes, and started at the true poles. No tool that must find these out can be expected to beat
it. Every record starts at rest. An error is the rms relative error of the frequency response, in
percent. Errors and processor seconds are medians over a bank.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import click
import numpy as np
from scipy import signal

import torchgpsd
from experiments import workers

Rng = np.random.Generator
Filter = tuple[np.ndarray | list[float], np.ndarray | list[float]]


@dataclass(frozen=True)
class Plant:
    """`g[delay + t] = Re Σ residues[i] poles[i]^t`; a conjugate pair is listed once."""

    poles: np.ndarray  # (modes,)
    residues: np.ndarray  # (modes, outputs, inputs)
    delay: int = 1

    def simulate(self, u: np.ndarray) -> np.ndarray:
        return np.einsum("mti,moi->to", _driven(self.poles, u, self.delay), self.residues).real

    def response(self, omega: np.ndarray) -> np.ndarray:
        back = np.exp(-1j * omega)[:, None, None, None]
        poles, residues = self.poles[:, None, None], self.residues
        halves = residues / (1 - poles * back) + residues.conj() / (1 - poles.conj() * back)
        return halves.sum(1) / 2 * back[:, 0] ** self.delay


@dataclass(frozen=True)
class Case:
    u: np.ndarray  # (samples, inputs)
    y: np.ndarray  # (samples, outputs)
    plant: Plant
    omega: np.ndarray  # where the response is scored, in radians per sample
    whitener: Filter = ([1.0], [1.0])
    spikes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def error(self, estimate: np.ndarray) -> float:
        """The rms relative error of a frequency response, in percent.

        A dip counts as at most 20 dB below the median gain.
        """
        truth = self.plant.response(self.omega)
        scale = np.maximum(np.abs(truth), 0.1 * np.median(np.abs(truth), axis=0))
        relative = (np.reshape(estimate, truth.shape) - truth) / scale
        return 100 * float(np.sqrt(np.mean(np.abs(relative) ** 2)))

    def oracle(self) -> np.ndarray:
        """The oracle's frequency response at `omega`."""
        if np.abs(self.plant.poles).max() > 1:
            return _armax(self)
        return _output_error(self).response(self.omega)


def _driven(poles: np.ndarray, u: np.ndarray, delay: int) -> np.ndarray:
    late = np.pad(u, ((delay, 0), (0, 0)))[: len(u)]
    return np.stack(
        [signal.lfilter([1], [1, -pole], late.astype(complex), axis=0) for pole in poles]
    )


def _output_error(case: Case) -> Plant:
    """Variable projection: the residues by least squares, the poles by damped Gauss-Newton."""
    true, delay = case.plant.poles, case.plant.delay
    moves, rings = true != 1, true.imag != 0
    kept = np.delete(np.arange(len(case.y)), case.spikes)
    u, y = (signal.lfilter(*case.whitener, each, axis=0) for each in (case.u, case.y))

    def solve(poles: np.ndarray) -> tuple[float, Plant, np.ndarray]:
        driven = _driven(poles, u, delay)
        columns = np.concatenate([driven.real, -driven.imag[rings]]).transpose(1, 0, 2)[kept]
        q, r = np.linalg.qr(columns.reshape(len(kept), -1))
        parts = np.linalg.solve(r, q.T @ y[kept]).reshape(-1, u.shape[1], y.shape[1])
        parts = parts.transpose(0, 2, 1)
        residues = parts[: len(true)].astype(complex)
        residues[rings] += 1j * parts[len(true) :]
        miss = y[kept] - q @ (q.T @ y[kept])
        slopes = np.stack(
            [
                signal.lfilter([0, pole], [1, -pole], each @ weights.T, axis=0)[kept]
                for pole, each, weights in zip(poles, driven, residues, strict=True)
            ]
        )
        slopes = np.concatenate([slopes.real[moves], -slopes.imag[rings]])
        slopes = (slopes - q @ (q.T @ slopes)).reshape(len(slopes), -1)
        found = np.linalg.lstsq(slopes.T, miss.ravel(), rcond=None)[0]
        step = np.zeros(len(true), complex)
        step[moves] += found[: moves.sum()]
        step[rings] += 1j * found[moves.sum() :]
        return float(np.sum(miss**2)), Plant(poles, residues, delay), step

    cost, plant, step = solve(true)
    for _ in range(30):
        poles = plant.poles * np.exp(step)
        trial = solve(poles) if np.abs(poles).max() <= 1 else (np.inf, plant, step)
        if abs(trial[0] - cost) < 0.01 * cost / y.size:
            break
        cost, plant, step = trial if trial[0] < cost else (cost, plant, step / 3)
    return plant


def _armax(case: Case) -> np.ndarray:
    """For `A y = B u + C e`, where the whitener is `1 / C`."""
    order = len(case.plant.poles)
    u, y = (signal.lfilter(*case.whitener, each[:, 0]) for each in (case.u, case.y))
    past = np.stack(
        [np.r_[np.zeros(k), each[:-k]] for each in (-y, u) for k in range(1, order + 1)], 1
    )
    a, b = np.split(np.linalg.lstsq(past, y, rcond=None)[0], 2)
    return signal.freqz(np.r_[0, b], np.r_[1, a], case.omega)[1]


def _held(rates: list[complex], delay: int = 1) -> Plant:
    """`Π 1 / (s + rate)` behind a zero-order hold, of unit gain but for an integrator (rate 0)."""
    roots = -np.array(rates, complex)
    roots = np.r_[roots, roots[roots.imag != 0].conj()]
    poles = roots[: len(rates)]
    parts = np.array([1 / np.prod(pole - np.delete(roots, k)) for k, pole in enumerate(poles)])
    hold = np.array([np.expm1(pole) / pole if pole else 1 for pole in poles])
    gain = np.abs(np.prod(roots[roots != 0]))
    return Plant(
        np.exp(poles), (gain * parts * hold * (1 + (poles.imag != 0)))[:, None, None], delay
    )


def _steps(rng: Rng, samples: int, shortest: int, longest: int) -> np.ndarray:
    lengths = rng.integers(shortest, longest + 1, samples // shortest + 1)
    levels = rng.uniform(0.5, 1, len(lengths)) * (-1) ** np.arange(len(lengths))
    return np.r_[np.zeros(shortest), np.repeat(levels, lengths)][:samples, None]


def _noisy(rng: Rng, clean: np.ndarray, snr: float) -> np.ndarray:
    return clean + rng.normal(size=clean.shape) * np.sqrt(clean.var() / snr)


def _lags(rng: Rng, low: float, high: float) -> list[complex]:
    slow = rng.uniform(low, high)
    return [1 / slow, 1 / (slow * rng.uniform(0.15, 0.4))]


def _modes(
    rng: Rng, count: int, decays: tuple[float, float], outputs: int = 1, inputs: int = 1
) -> Plant:
    poles = np.exp(-rng.uniform(*decays, count) + 1j * np.sort(rng.uniform(0.1, 2.6, count)))
    shapes = rng.normal(size=(count, outputs, 1)) * rng.normal(size=(count, 1, inputs))
    return Plant(poles, -1j * poles[:, None, None] * shapes)


def _close(
    plant: Plant,
    reference: np.ndarray,
    disturbance: np.ndarray,
    pid: tuple[float, float, float],
    at_input: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The input and output of the plant under PID control, each as (samples, 1)."""
    u, y = np.zeros((2, len(reference)))
    state, total, last = np.zeros(len(plant.poles), complex), 0.0, 0.0
    push = np.zeros(len(u)) if at_input is None else at_input
    for t in range(len(u)):
        k = t - plant.delay
        state = plant.poles * state + (u[k] + push[k] if k >= 0 else 0)
        y[t] = (plant.residues[:, 0, 0] @ state).real + disturbance[t]
        miss = reference[t, 0] - y[t]
        total += miss
        u[t], last = pid[0] * miss + pid[1] * total + pid[2] * (miss - last), miss
    return u[:, None], y[:, None]


def _servo(rng: Rng) -> Case:
    """Voltage to position: an integrator, a lag and a flexible shaft."""
    ring = rng.uniform(0.15, 0.3)
    plant = _held([0, 1 / rng.uniform(8, 25), ring * (rng.uniform(0.03, 0.1) - 1j)])
    u = _steps(rng, 1500, 5, 40)
    y = plant.simulate(u) + 0.1 * rng.normal(size=u.shape)
    return Case(u, y, plant, np.geomspace(0.003, 0.3, 60))


def _loop(rng: Rng) -> Case:
    """A process with dead time under PI control, with set-point steps and a slow disturbance."""
    rates, delay = _lags(rng, 10, 30), int(rng.integers(2, 9))
    plant, slow = _held(rates, delay), 1 / abs(rates[0])
    gain = slow / (2.5 * (delay + 1 / abs(rates[1])))
    disturbance = signal.lfilter([1, -0.6], [1, -0.97], 0.03 * rng.normal(size=1500))
    u, y = _close(plant, _steps(rng, 1500, 60, 160), disturbance, (gain, gain / slow, 0))
    return Case(u, y, plant, np.geomspace(0.005, 0.25, 60), ([1, -0.97], [1, -0.6]))


def _unstable(rng: Rng) -> Case:
    """An inverted pendulum under PD control, pushed about and measured with noise."""
    rate = rng.uniform(0.05, 0.12)
    plant = _held([rate, -rate])
    push, noise = 0.1 * rng.normal(size=1500), 0.01 * rng.normal(size=1500)
    u, y = _close(plant, _steps(rng, 1500, 30, 90), noise, (3, 0, 2.5 / rate), push)
    b, a = signal.invresz(plant.residues[:, 0, 0].real, plant.poles.real, [])
    spectrum = 0.01**2 * np.convolve(a, a[::-1]) + np.pad(0.1**2 * np.convolve(b[:2], b[1::-1]), 1)
    roots = np.roots(spectrum)
    whitener = [1.0], np.poly(roots[np.abs(roots) < 1]).real
    return Case(u, y, plant, np.geomspace(0.01, 0.6, 60), whitener)


def _spikes(rng: Rng) -> Case:
    """A sensor that glitches: 3% of its readings are off by several times the signal."""
    plant, u = _modes(rng, 2, (0.05, 0.2)), rng.normal(size=(600, 1))
    y, spikes = _noisy(rng, plant.simulate(u), 100), rng.choice(600, 18, replace=False)
    y[spikes] += 5 * y.std() * rng.normal(size=(18, 1))
    return Case(u, y, plant, np.linspace(0.05, 2.8, 60), spikes=spikes)


def _drift(rng: Rng) -> Case:
    """A process whose level wanders as a random walk."""
    plant, u = _held(_lags(rng, 8, 25), int(rng.integers(1, 9))), _steps(rng, 1500, 15, 80)
    level = signal.lfilter([1, -0.7], [1, -1], 0.05 * rng.normal(size=u.shape), axis=0)
    y = plant.simulate(u) + level
    return Case(u, y, plant, np.geomspace(0.005, 0.25, 60), ([1, -1], [1, -0.7]))


def _stiff(rng: Rng) -> Case:
    """A fast logger: lags of hundreds and thousands of samples, and a long dead time."""
    plant = _held(_lags(rng, 1000, 3000), int(rng.integers(50, 400)))
    u = _steps(rng, 40_000, 1000, 6000)
    return Case(u, _noisy(rng, plant.simulate(u), 300), plant, np.geomspace(5e-5, 4e-3, 60))


def _clean(rng: Rng) -> Case:
    """A good sensor on a plant of order twelve, where parametric methods are at their best."""
    plant, u = _modes(rng, 6, (0.01, 0.15)), rng.normal(size=(1000, 1))
    return Case(u, _noisy(rng, plant.simulate(u), 1e4), plant, np.linspace(0.05, 2.8, 200))


def _ringing(rng: Rng) -> Case:
    """Twenty modes that ring for thousands of samples, on a long record."""
    plant, u = _modes(rng, 20, (3e-4, 3e-3)), rng.normal(size=(30_000, 1))
    omega = np.sort(np.r_[np.angle(plant.poles), np.linspace(0.05, 2.8, 200)])
    return Case(u, _noisy(rng, plant.simulate(u), 100), plant, omega)


def _structure(rng: Rng) -> Case:
    """Two shakers and twelve accelerometers on eight shared modes."""
    plant, u = _modes(rng, 8, (0.005, 0.03), 12, 2), rng.normal(size=(2000, 2))
    omega = np.sort(np.r_[np.angle(plant.poles), np.linspace(0.05, 2.8, 100)])
    return Case(u, _noisy(rng, plant.simulate(u), 100), plant, omega)


FAMILIES: dict[str, Callable[[Rng], Case]] = {
    make.__name__[1:]: make
    for make in (_servo, _loop, _unstable, _spikes, _drift, _stiff, _clean, _ringing, _structure)
}
LARGE = ("stiff", "ringing", "structure")


def bank(name: str, count: int, seed: int = 0) -> Iterator[Case]:
    """The first `count` records of a family. Each depends only on the seed and its place."""
    for index in range(count):
        yield FAMILIES[name](np.random.default_rng([seed, 100 + list(FAMILIES).index(name), index]))


def assess(case: Case) -> tuple[float, float, float, float, bool]:
    """Our error; the oracle's; the share of gains in the 95% band; seconds; whether it warned."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = torchgpsd.fit(case.u, case.y)
    seconds = time.process_time() - began
    response = posterior.frequency_response(case.omega)
    truth = np.abs(case.plant.response(case.omega))
    lower, upper = (edge.numpy().reshape(truth.shape) for edge in response.interval(0.95))
    covered = float(((lower <= truth) & (truth <= upper)).mean())
    ours, oracle = case.error(response.mean.numpy()), case.error(case.oracle())
    return ours, oracle, covered, seconds, bool(posterior.warnings)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(FAMILIES)), metavar="[NAME]...")
@click.option(
    "--count",
    type=click.IntRange(1),
    help="Records in each bank. [default: 20; 6 for stiff, ringing and structure]",
)
@click.option("--seed", default=0, show_default=True)
@click.option("--jobs", type=int, help="Processes. [default: one for each core]")
def main(names: tuple[str, ...], count: int | None, seed: int, jobs: int | None) -> None:
    print(
        "| bank | median error | oracle's | median ratio | worst over oracle's worst "
        "| 95% bands cover | seconds | warned |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for name in names or FAMILIES:
        cases = list(bank(name, count or (6 if name in LARGE else 20), seed))
        rows = list(workers.run(assess, cases, jobs, name))
        ours, oracle, covered, seconds, warned = np.array(rows).T
        print(
            f"| {name} | {np.median(ours):.3g}% | {np.median(oracle):.3g}% "
            f"| {np.median(ours / oracle):.2f} | {ours.max() / oracle.max():.2f} "
            f"| {covered.mean():.1%} | {np.median(seconds):.2f} | {warned.mean():.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
