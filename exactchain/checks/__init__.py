"""Second witnesses: exact arithmetic and simulation. Their reference side shares no code with the solvers."""
