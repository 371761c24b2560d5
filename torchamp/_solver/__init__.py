"""How `recover` finds its answer.

`choose` picks the first layer for a `task`, which the `driver` repeats until it converges. `search`
then goes down the table of `candidates`, and that of wider models in `widening`. For each signal,
`combine` keeps the answer with the best leave-one-out `score`.
"""
