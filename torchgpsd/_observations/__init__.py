"""Observations: the rows that a kind of data makes of a model. See `observation.py`."""
