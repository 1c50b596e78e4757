"""Short rules: a policy cut down to a sentence or two for each server and dispatcher.

`form` defines them and compiles them to scores, `words` says them, and `policy` runs and stores
them. `imitation` finds those that agree most with a policy, and `search` chooses by simulation.
"""
