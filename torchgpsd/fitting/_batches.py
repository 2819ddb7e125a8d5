"""How `fit_many` cuts its records into batches that fit in memory, and keep all workers busy."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import torch

from torchgpsd._observations.sampled import PART
from torchgpsd._record import Record
from torchgpsd.linalg._limits import needed_bytes
from torchgpsd.linalg._memory import memory

# Elements of a batch's square matrices: a CPU is fastest within its cache, a GPU when it is full.
_BATCH_ELEMENTS = {"cpu": 2**20, "cuda": 2**26}
_MEMORY_SHARE = 0.25  # of the device's, for the batches of all workers; results need the rest
_CPU_BYTES = 2**29  # a larger batch is no faster
_TASKS_PER_WORKER = 4  # so that no worker is long idle at the end, and a lost task is small

Pair = tuple[Any, Any]


def worker_count(executor: Executor) -> int:
    """How many tasks the executor runs at once. Without a way to ask, one for each core."""
    if hasattr(executor, "_client"):  # Dask's; a cluster that scales on demand may be empty yet
        count = sum(executor._client.nthreads().values())
    else:
        count = getattr(executor, "_max_workers", None)
    return count or os.cpu_count() or 1


def batches(
    pairs: Sequence[Pair], lags: Sequence[int], device: torch.device, workers: int, most: float
) -> list[slice]:
    """Slices of up to `most` records, small enough for `workers` of them to share one device.

    `lags` has a number for each input, or one for all. A record that is too large runs alone.
    """
    budget = _MEMORY_SHARE * memory(device) / workers
    budget = min(budget, _CPU_BYTES) if device.type == "cpu" else budget
    elements = _BATCH_ELEMENTS.get(device.type, _BATCH_ELEMENTS["cpu"])
    starts: list[int] = []
    filled = math.inf
    for index, (u, y) in enumerate(pairs):
        (samples, inputs), (_, outputs) = _extents(u, y)
        width = sum(lags) * (inputs if len(lags) == 1 else 1)
        size = needed_bytes(min(samples, PART), width) + 16 * samples * (inputs + 1)
        share = outputs * max(size / budget, 2 * width**2 / elements) if budget else math.inf
        if (filled := filled + share) > 1 + 1e-9 or index - starts[-1] >= most:
            starts.append(index)
            filled = share
    return list(map(slice, starts, [*starts[1:], len(pairs)]))


def task_size(records: int, workers: int) -> int:
    """The most records in one task."""
    return math.ceil(records / (_TASKS_PER_WORKER * workers))


def longest(pairs: Sequence[Pair]) -> int:
    """The number of samples in the longest record."""
    return max((_extents(u, y)[0][0] for u, y in pairs), default=0)


def _extents(u: Any, y: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    u, y = (u.u, u.y) if isinstance(u, Record) else (u, y)
    return _extent(u), _extent(y)


def _extent(signal: Any) -> tuple[int, int]:
    """The (samples, channels) of an unchecked signal, or of a list of experiments."""
    if shape := getattr(signal, "shape", ()):
        return shape[0], math.prod(shape[1:])
    if not isinstance(signal, list | tuple) or not signal:
        return 0, 1
    if getattr(signal[0], "shape", ()):  # several experiments
        extents = [_extent(each) for each in signal]
        return sum(samples for samples, _ in extents), extents[0][1]
    return len(signal), len(signal[0]) if isinstance(signal[0], list | tuple) else 1
