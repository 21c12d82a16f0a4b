"""Learning with dense features that are only nearly Bellman complete."""
