"""A smooth Bellman model with one continuous state and one control, solved from start to end in one task."""
