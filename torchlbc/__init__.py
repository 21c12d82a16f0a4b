"""Null-space randomised value iteration."""
