"""Least-squares value iteration on features that follow the data."""
