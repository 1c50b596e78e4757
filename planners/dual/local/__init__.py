"""The learner for models in which states recur."""
