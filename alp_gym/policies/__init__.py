"""Policies: the common interface and the kinds that the simulator can run."""
