"""How each kind of model applies one step at given nodes: its tasks, and their results put together."""
