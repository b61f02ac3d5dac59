"""The shadow-rate model of Wu and Xia (2016)."""
