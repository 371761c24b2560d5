"""Arithmetic on tensors and on nested tuples of them, independent of message passing."""
