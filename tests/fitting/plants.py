"""Simulated plants, by SciPy alone."""

import numpy as np
from scipy import signal

GIVEN = {"delay": 1, "initial": "rest", "offset": False, "noise": "white"}


def resonance(radius=0.85, angle=0.7, delay=1, length=600):
    lags = np.arange(length - delay)
    return np.r_[np.zeros(delay), radius**lags * np.cos(angle * lags - 0.5)]


def lag(pole=0.8, delay=1, length=600):
    return resonance(pole, 0.0, delay, length)


def respond(g, u):
    return signal.fftconvolve(u, g)[: len(u)]


def record(g, samples=300, snr=100.0, seed=0, noise_poles=()):
    """White input, and the output with noise at this ratio of variances."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=samples)
    clean = respond(g, u)
    noise = signal.lfilter(
        [1], np.poly(noise_poles) if noise_poles else [1], rng.normal(size=samples + 200)
    )[200:]
    return u, clean + noise * clean.std() / noise.std() / np.sqrt(snr)


def two_by_two(samples=300, seed=0, noise=0.1):
    """Responses (lags, outputs, inputs) that differ in every pair, and a record of them."""
    rng = np.random.default_rng(seed)
    g = np.array([[lag(0.7), resonance(0.7, 1.0, 3)], [-2 * lag(0.5, 2), lag(0.6)]])
    u = rng.normal(size=(samples, 2))
    y = np.stack([sum(respond(g[o, i], u[:, i]) for i in range(2)) for o in range(2)], 1)
    return g.transpose(2, 0, 1), u, y + noise * rng.normal(size=y.shape)


def error(posterior, g, lags=None):
    """Of the posterior mean, relative to the truth."""
    truth = g[: lags or len(g)]
    mean = posterior.impulse_response(len(truth)).mean.numpy()
    return np.linalg.norm(mean - truth) / np.linalg.norm(truth)


def coverage(posterior, g, lags):
    lower, upper = (bound.numpy() for bound in posterior.impulse_response(lags).interval(0.95))
    return np.mean((lower - 1e-9 <= g[:lags]) & (g[:lags] <= upper + 1e-9))


def kinds(posterior):
    """The classes of its warnings."""
    return {type(warning) for warning in posterior.warnings}


def in_a_loop(seed, samples=1000):
    """`lag()` under `u = r - y / 2`, which reacts within the sample."""
    r, e = 0.5 * np.random.default_rng(seed).normal(size=(2, samples))
    b, a = np.array([0, np.cos(0.5)]), np.array([1, -0.8])
    disturbance = signal.lfilter([1], [1, -0.9], e)
    y = signal.lfilter(b, a + b / 2, r) + signal.lfilter(a, a + b / 2, disturbance)
    return r - y / 2, y
