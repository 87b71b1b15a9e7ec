"""A traced model as the solvers see it: decoded once, typed, and in units of its own size."""
