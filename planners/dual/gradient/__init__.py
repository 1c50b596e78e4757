"""The learner for networks too large for states to recur."""
