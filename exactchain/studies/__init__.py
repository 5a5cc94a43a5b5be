"""Studies: many solves, put to one question."""
