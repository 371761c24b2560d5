"""What is done with a finished answer: the check, the error bars and the warnings.

`assess` checks an answer against its `residual`, and completes its `variance`. docs/method.md
derives each term.
"""
