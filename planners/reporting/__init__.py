"""Explaining a policy to people: plots, the page, and hand-over."""
