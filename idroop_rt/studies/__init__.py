"""Studies: many runs or predictions that answer one question."""
