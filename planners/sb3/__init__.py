"""Deep reinforcement learning through Stable-Baselines3, as a baseline."""
