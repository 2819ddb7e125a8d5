"""Small fits run on one thread.

They make tens of thousands of tiny operations. Each would wait for the slowest thread of the pool,
and beside other busy processes that makes a fit many times slower.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import torch
from threadpoolctl import LibController, ThreadpoolController

_USUAL_TAPS = 64  # of an input whose lags are left to the search
_LARGE = 2**31  # operations, in the products of the regressors or in one factorisation


def threads_for(samples: int, lags: Sequence[int | None]) -> AbstractContextManager:
    """One thread for a small problem, and the caller's number for a large one."""
    taps = sum(each or _USUAL_TAPS for each in lags)
    is_large = 4 * taps**2 * max(samples, 2 * taps) > _LARGE
    return nullcontext() if is_large else _POOLS.one_thread()


@cache
def _blas() -> list[LibController]:
    """NumPy's and SciPy's pools. Looking for them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Pools:
    """The setting is partly global, so the first of concurrent fits notes it for all."""

    def __init__(self) -> None:
        self._lock, self._fits, self._torch = threading.Lock(), 0, 1
        self._blas: list[tuple[LibController, int]] = []
        self._own = threading.local()

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        is_outermost, self._own.is_within = not getattr(self._own, "is_within", False), True
        with self._lock:
            if not self._fits:
                self._torch = torch.get_num_threads()
                self._blas = [(pool, n) for pool in _blas() if (n := pool.num_threads) > 1]
                for pool, _ in self._blas:
                    pool.set_num_threads(1)
            self._fits += 1
            if torch.get_num_threads() > 1:
                torch.set_num_threads(1)
        try:
            yield
        finally:
            with self._lock:
                self._fits -= 1
                for pool, count in () if self._fits else self._blas:
                    pool.set_num_threads(count)
                if is_outermost and self._torch > 1:
                    torch.set_num_threads(self._torch)
                self._own.is_within = not is_outermost


_POOLS = _Pools()
