"""The method of `DualALP` for an environment of which only `reset` and `step` are known."""
