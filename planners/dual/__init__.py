"""`DualALP`: relative-entropy steps on the occupancy of the current policy."""
