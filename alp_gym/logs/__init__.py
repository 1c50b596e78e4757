"""From a log of calls or of cases to a network.

`cells` reads the table and `stamps` its times. `records` turns the rows into visits of jobs to
queues, from which `demand`, `staff`, `times` and `order` each estimate a part of the network.
`network` puts those together. Only this folder uses pandas.
"""
