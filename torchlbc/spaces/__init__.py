"""Gymnasium's spaces as the agent sees them: the layout of observations, and sets of actions."""
