"""Discontinuous Galerkin steps of any degree, with their step control."""
