"""Step matrices and history for a solution that is a polynomial on each step."""
