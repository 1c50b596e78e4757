"""Environments of which only `reset` and `step` are known. They are judged by an episode's
total."""
