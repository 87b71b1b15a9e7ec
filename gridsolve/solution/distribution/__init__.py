"""Where a population that follows a solution is: in the long run, or period by period."""
