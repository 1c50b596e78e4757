"""Queueing networks: their description and everything that derives from it."""
