"""Identification in continuous time: an input held between time stamps, outputs at any times."""

from torchgpsd.continuous._fit import fit_continuous
from torchgpsd.posterior._continuous import ContinuousPosterior

__all__ = ["ContinuousPosterior", "fit_continuous"]
