"""Fully specified fits, in terms that the first release understands too.

`released.json` holds what commit 58f721b makes of them. To write it again, run this file with
that commit's package first on the path: `PYTHONPATH=<its checkout> python released.py`.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from scipy import signal

import torchgpsd

NUMBERS = Path(__file__).with_suffix(".json")
STARTS = ("rest", False), ("rest", True), ("steady", True), ("unknown", True)
CASES = [
    *(f"{k} {start} {offset}" for k in ("tc", "dc", "DCKernel") for start, offset in STARTS),
    *(f"{kernel} several True" for kernel in ("tc", "dc")),
    *(f"{kernel} rest True" for kernel in ("TCKernel", "SSKernel")),
]


def numbers(case):
    """`several` is two inputs and two experiments, with a gap and an unknown start."""
    name, start, offset = case.split()
    *inputs, noise = np.random.RandomState(0).normal(size=(3, 260))  # a stream that never changes
    u = np.transpose(inputs) + 0.5
    y = signal.lfilter([0, 1, 0.4], [1, -1.1, 0.5], u[:, 0]) + 0.3 * noise + 2 * (offset == "True")
    if start == "several":
        y += signal.lfilter([0.7], [1, -0.6], u[:, 1])
        y[100:103] = np.nan
        data = [u[20:150], u[160:]], [y[20:150], y[160:]]
        options = {"lags": [25, 12], "delay": [1, -1], "initial": "unknown"}
    else:
        part = slice(0, 200) if start == "rest" else slice(60, 260)
        data, options = (u[part, 0], y[part]), {"lags": 25, "delay": 1, "initial": start}
    kernel = name if name.islower() else getattr(torchgpsd.kernels, name)()
    with warnings.catch_warnings(action="ignore", category=torchgpsd.IdentificationWarning):
        found = torchgpsd.fit(*data, kernel, offset=offset == "True", noise="white", **options)
    impulse = found.impulse_response([1, 2, 4, 8, 16, 25])
    return {
        "log_evidence": [found.log_evidence],
        "noise_variance": [found.noise_variance.item()],
        "mean": [*impulse.mean.flatten().tolist(), found.offset.mean.item()],
        "std": [*impulse.std.flatten().tolist(), found.offset.std.item()],
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(numbers(case))}" for case in CASES)
    NUMBERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
