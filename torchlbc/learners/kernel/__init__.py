"""Kernel fitted value iteration, on features that are laid out on the data as it grows."""
