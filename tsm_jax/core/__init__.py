"""The model contract: what a model declares, and what its equilibrium gives."""
