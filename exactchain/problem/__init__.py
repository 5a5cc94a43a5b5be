"""A `System` compiled once into what the solvers need."""
