"""Learned against built-in estimation."""
