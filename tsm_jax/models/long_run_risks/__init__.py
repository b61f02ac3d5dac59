"""The long-run risks model of Bansal and Shaliastovich (2012)."""
