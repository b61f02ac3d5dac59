"""Replications, and studies whose results the manual reports. Run one as ``python -m experiments.NAME``."""
