"""Draws from the posterior behind an answer of `recover`.

`fits` goes back to the try that gave each answer, and picks one of three samplers: `gaussian`,
`gibbs` or `localisation`. All of them work in the solver's terms, on a flat batch of B signals.
"""
