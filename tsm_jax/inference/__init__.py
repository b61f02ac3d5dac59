"""Estimation, written once for every model."""
