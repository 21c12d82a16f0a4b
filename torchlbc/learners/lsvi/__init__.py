"""Least-squares value iteration on given features: the paper's agent, and the baselines."""
