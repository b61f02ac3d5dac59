"""Tables and plots, in percent and basis points."""
