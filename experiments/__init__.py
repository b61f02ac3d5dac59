"""The replications, and the manual's other studies. Run one as ``python -m experiments.NAME``."""
