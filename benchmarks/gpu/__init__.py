"""Compile the models for NVIDIA cards without one, and count what the programs would cost."""
