"""Least-squares value iteration: what the three rooms share of Algorithm 1."""
