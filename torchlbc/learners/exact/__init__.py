"""Learning with dense features that are Bellman complete."""
