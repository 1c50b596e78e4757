"""The policy gradient of a rule of scores, which `DualALP` and the paper's planners share."""
