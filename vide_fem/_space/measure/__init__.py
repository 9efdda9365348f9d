"""Norms, integrals, point values and fluxes."""
