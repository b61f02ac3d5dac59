"""The Gaussian affine model of Joslin, Singleton and Zhu (2011)."""
