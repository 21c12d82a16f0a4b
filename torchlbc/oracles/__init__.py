"""The optimisation oracles that the algorithm assumes."""
