"""Solvers for combinations of matrices. They know no equation."""
