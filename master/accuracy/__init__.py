"""How wrong a solution is, and which discretisation to try next."""
