"""The size limit: a request that cannot fit in memory is refused before anything is allocated."""

import os

import torch

from torchgpsd.errors import SizeError

_COPIES = 16  # of its largest matrix that a fit holds at its peak
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not tell


def memory(device: torch.device) -> int:
    """The bytes that the device has in all."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def check_size(rows: int, columns: int, device: torch.device) -> None:
    """Raise `SizeError` unless a regression of this shape can be fitted on the device."""
    needed = 8 * columns * (_COPIES * columns + 4 * rows)
    if needed > 2**28 and needed > (available := memory(device)):
        raise SizeError(
            f"a dense model of {columns:,} taps on {rows:,} rows needs about {needed / 2**30:,.0f} "
            f"GiB, and {device} has {available / 2**30:,.0f} GiB. Give fewer lags, or decimate the "
            "record, or leave lags='auto' with kernel='auto' or a feature kernel, whose modes "
            "need no taps"
        )
