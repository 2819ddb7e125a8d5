"""Terms: the parts whose sum is the prior of a response. `term.py` has the interface."""
