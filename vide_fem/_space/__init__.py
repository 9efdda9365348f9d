"""Meshes, the problem, its assembled operators and the linear solver."""
