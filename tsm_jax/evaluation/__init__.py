"""Whether a model, a fit or a forecast can be trusted."""
