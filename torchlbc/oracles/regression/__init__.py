"""Squared-loss minimisation oracles."""
