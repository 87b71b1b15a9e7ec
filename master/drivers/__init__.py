"""When to step, accelerate, back off, refine and stop: to a fixed point, or backward in time."""
