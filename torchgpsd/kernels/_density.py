"""From a kernel back to its GPSD."""

from functools import partial

from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from torchgpsd.kernels._base import HarmonicKernel, WrapperKernel
from torchgpsd.kernels._onset import DelayedKernel, OnsetKernel
from torchgpsd.spectra import Onset, Spectrum, Sum
from torchgpsd.spectra._onset import DelayOnset
from torchgpsd.spectra._parameters import Tie, constant


def gpsd(kernel: Kernel, exact: bool = False) -> Spectrum:
    """The GPSD of one of our kernels, or of a `ScaleKernel` or a sum of them.

    The result is a live view: it follows the kernel's parameters, and gradients reach them.
    By default it says only where the poles lie: onsets and delays are left out, and a filtered,
    grid or random kernel reports the GPSD of its base kernel.

    Args:
        kernel: The kernel.
        exact: Make the covariance of the result equal the kernel. Onsets and delays are kept, each
            as a `spectra.Onset`, and a filtered, grid or random kernel is refused.

    Raises:
        TypeError: If some part of the kernel has no known GPSD.

    Example:
        >>> gpsd(ScaleKernel(TCKernel()) + ECLSKernel("cauchy")).psd(torch.zeros(3)).shape
        torch.Size([3])
    """
    return _spectrum(kernel, exact, onsets=exact)


def gpsd_with_onsets(kernel: Kernel) -> Spectrum:
    """The exact GPSD, except that a filtered, grid or random kernel stands for its base kernel."""
    return _spectrum(kernel, exact=False, onsets=True)


def gpsd_of_modes(kernel: Kernel, user: str, remedy: str) -> Spectrum:
    """The exact GPSD, for a `user` that needs the kernel to be an integral of damped sinusoids."""
    spectrum = gpsd(kernel, exact=True)
    if spectrum._has_onset():
        raise TypeError(
            f"{user} needs a kernel with no onset or delay, but this {type(kernel).__name__} "
            f"has one; {remedy}."
        )
    return spectrum


def _spectrum(kernel: Kernel, exact: bool, onsets: bool) -> Spectrum:
    if isinstance(kernel, HarmonicKernel):
        return kernel.spectrum if onsets else kernel.spectrum._without_onsets()
    inner = partial(_spectrum, exact=exact, onsets=onsets)
    if isinstance(kernel, ScaleKernel):
        return Sum([inner(kernel.base_kernel)], partial(_outputscale, kernel))
    if isinstance(kernel, AdditiveKernel):
        parts = [inner(part) for part in kernel.kernels]
        return Sum(parts, partial(_ones, parts))
    if not isinstance(kernel, WrapperKernel):
        raise TypeError(
            f"{type(kernel).__name__} has no known GPSD; use a kernel over lags from "
            "torchgpsd.kernels, or a ScaleKernel or a sum of those."
        )
    if onsets and isinstance(kernel, OnsetKernel):
        return Onset(inner(kernel.base_kernel), Tie(kernel, "power"), kernel.peak)
    if onsets and isinstance(kernel, DelayedKernel):
        return DelayOnset(inner(kernel.base_kernel), constant(0), shift=kernel.shift)
    if exact:
        raise TypeError(
            f"{type(kernel).__name__} is not the covariance of a GPSD of its own; "
            "use its base_kernel here."
        )
    return inner(kernel.base_kernel)


def _outputscale(kernel: ScaleKernel) -> Tensor:
    return kernel.outputscale.unsqueeze(-1)


def _ones(parts: list[Spectrum]) -> Tensor:
    return parts[0].terms()[0].weight.new_ones(len(parts))
