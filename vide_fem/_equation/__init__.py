"""The problem assembled: its terms, constraints, data, traits and norms."""
