"""Guided exploration of a table: it learns at every step, and searches the graph."""
