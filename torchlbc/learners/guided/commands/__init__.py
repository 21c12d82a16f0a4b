"""Guided exploration where each state offers its own text commands."""
