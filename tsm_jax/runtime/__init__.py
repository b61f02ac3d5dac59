"""How work is run and kept: threads, devices, progress, compiled programs and result folders."""
