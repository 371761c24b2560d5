"""Turn the user's arguments into the problem that layers are given: checks, units, gaps and
starts."""
