"""How `recover` finds its answer.

`choose` looks at the matrix and picks the first layer, which `loop` repeats until it stops.
`assess` checks the result and completes its variance. `search` then goes down the table of
`candidates`, and keeps for each signal the answer with the best `score`.
"""
