"""What data do in time: their jumps, kinks and pulses, and their integrals over steps."""
