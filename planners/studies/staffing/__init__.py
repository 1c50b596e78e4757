"""The roster and the rule that meet some service levels at the least wages.

`trials` simulates a roster, `program` proposes the next by an integer program, `search` alternates
the two and confirms the result, `rules` fits the rule, and `erlang` is the usual practice. `study`
puts them together.
"""
