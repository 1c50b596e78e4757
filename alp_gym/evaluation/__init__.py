"""Long-run performance of policies, by simulation or exactly."""
