"""Structured matrices, and whether the status can be trusted on them."""
