"""What the planners share: reports, constraints, starts, and simulation during a fit."""
