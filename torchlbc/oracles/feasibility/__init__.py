"""Convex feasibility by random walks."""
