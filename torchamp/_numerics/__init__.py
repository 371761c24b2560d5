"""Arithmetic on tensors and on trees of them. Nothing here knows of message passing."""
