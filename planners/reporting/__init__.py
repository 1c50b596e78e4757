"""Explaining networks, policies and results to people.

`summary`, `verdict` and `handover` give sentences and tables, and do not import matplotlib. The
last takes its words from `wording`, and the cost of other choices from `alternatives`. `charts`,
`diagram` and `maps` draw the figures that `planners.plots` offers, and `page` puts it all together.
"""
