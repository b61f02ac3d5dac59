"""The same jobs in NumPy, SciPy and statsmodels. They share no code with the library."""
