"""Studies that repeat a computation on simulated samples."""
