"""Agents: one planning loop, and the parts that decide how it explores."""
