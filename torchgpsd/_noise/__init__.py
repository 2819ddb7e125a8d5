"""Noise: what the input does not explain. `whitener.py` has the interface, `NoiseModel`."""
