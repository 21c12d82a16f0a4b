"""Oracles for argmax_a Q(s, a)."""
