"""Inference in one model: its evidence, its best hyperparameters and its posterior.

`solver.py` has the interface of a solver.
"""
