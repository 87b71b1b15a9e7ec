"""Finding the settings at which some residuals of a model's solution vanish, or are least."""
