# One-hot features of any hashable observation, never written out.
kind: tabular
