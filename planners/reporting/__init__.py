"""Explaining networks, policies and results to people.

`summary`, `verdict`, `waits` and `handover` give sentences and tables, and do not import
matplotlib. They take words from `times` and `wording`, and the cost of other choices from
`alternatives`. `charts`, `diagram`, `maps` and `hours` draw the figures that `planners.plots`
offers, the maps from the visits in `behaviour`, and `page` puts it all together. `rules` cuts a
policy down to a short rule in words.
"""
