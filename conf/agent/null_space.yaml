# Null-space randomised value iteration.
kind: null_space
