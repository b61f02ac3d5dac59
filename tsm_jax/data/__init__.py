"""Panels of yields, and the files they come from."""
