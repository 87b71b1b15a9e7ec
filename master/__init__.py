"""The master: the loop, its task queue, the run directory, and the operators, drivers and error control."""
