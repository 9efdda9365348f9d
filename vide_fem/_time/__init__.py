"""Kernels, weights, grids and the history. This layer knows NumPy and SciPy only."""
