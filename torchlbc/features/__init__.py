"""Feature maps φ(s, a)."""
