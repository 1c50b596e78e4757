"""`ExactSolver`: the optimum, with bounds."""
