"""Plumbing with no knowledge of decision problems: types, checks, threads and files."""
