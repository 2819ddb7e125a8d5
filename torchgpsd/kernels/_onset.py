"""Kernels that change how a response begins: later, or gradually."""

from numbers import Integral
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpsd.kernels._base import WrapperKernel
from torchgpsd.spectra._domains import EXPONENT, POSITIVE
from torchgpsd.spectra._onset import rise, windowed
from torchgpsd.spectra._parameters import Learnable, Value


class DelayedKernel(WrapperKernel):
    """K(t, s) = base(t - shift, s - shift) where both arguments are at least 1, and 0 elsewhere.

    Args:
        base_kernel: Any kernel over lags.
        shift: A fixed whole number of lags, which may be negative. The first tap is `shift + 1`.

    Example:
        >>> DelayedKernel(TCKernel(), shift=2)(torch.arange(1.0, 5), diag=True) > 0
        tensor([False, False,  True,  True])
    """

    shift: int

    def __init__(self, base_kernel: Kernel, shift: int, **options: Any) -> None:
        if not isinstance(shift, Integral):
            raise TypeError(f"shift must be an integer number of lags, but got {shift!r}.")
        super().__init__(base_kernel, {}, **options)
        self.shift = int(shift)

    def _covariance(self, t: Tensor, s: Tensor, diag: bool) -> Tensor:
        t, s = t - self.shift, s - self.shift
        return windowed(self._base(t.clamp_min(1), s.clamp_min(1), diag), t >= 1, s >= 1, diag)


class OnsetKernel(WrapperKernel):
    """K(t, s) = (t / peak)^power (s / peak)^power base(t, s), and 0 at lags of 0 or less.

    A pole repeated k + 1 times responds like t^k times its mode, so `power` stands for k.

    Args:
        base_kernel: Any kernel over lags.
        power: The learnable exponent, above -1.
        peak: The fixed lag at which the factor is 1. Near the peak of the response, it keeps the
            power and the scale from trading against each other.

    Example:
        >>> kernel = OnsetKernel(ECLSKernel("gaussian", decay=0.2), power=2.0, peak=10.0)
    """

    power = Learnable(EXPONENT)

    def __init__(
        self, base_kernel: Kernel, power: Value = 1.0, peak: float = 1.0, **options: Any
    ) -> None:
        super().__init__(base_kernel, {"power": power}, **options)
        self.peak = float(POSITIVE.check("peak", peak))

    def _covariance(self, t: Tensor, s: Tensor, diag: bool) -> Tensor:
        left = rise(self.power, self.peak, t)
        right = left if s is t else rise(self.power, self.peak, s)
        return windowed(self._base(t, s, diag), left, right, diag)
