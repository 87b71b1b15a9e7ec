"""Finite differences for HJB models, on a ladder of grids."""
