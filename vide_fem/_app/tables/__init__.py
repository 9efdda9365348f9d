"""Tables as people bring them: cells, dates, and measured series."""
