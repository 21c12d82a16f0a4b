"""Putting an agent together, from a recipe or from a checkpoint."""
