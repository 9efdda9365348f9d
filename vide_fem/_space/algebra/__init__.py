"""Matrices and solvers."""
