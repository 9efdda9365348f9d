"""The problem and its data: forms, loads and boundary values."""
