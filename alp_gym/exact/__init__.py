"""Algebra over every state: what exact evaluation and the exact solver share."""
