"""From what a user passes to the problem that layers are given: checks, units, gaps and starts."""
