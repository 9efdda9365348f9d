"""The scheme, step control and the time loop."""
