"""Parameter sweeps and convergence studies."""
