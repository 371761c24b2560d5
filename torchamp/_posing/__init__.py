"""Check the user's arguments, and map the problem to the solver's terms and back.

`entry` makes a `Given`, from which `gaps` drops rows. `design` puts its matrix in the solver's
terms, and `terms` the rest. The result is the `Problem` that layers take, and the one way back.
"""
