"""The method of `DualALP` for a simulator whose states are few enough to list."""
