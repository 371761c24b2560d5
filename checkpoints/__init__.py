"""The networks that the shipped configs produced."""
