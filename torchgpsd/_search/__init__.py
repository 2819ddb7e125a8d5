"""The search: which structures, priors and noise models are tried, and how they are weighed."""
