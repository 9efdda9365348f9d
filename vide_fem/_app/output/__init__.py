"""Tables, fields and plots."""
