# Normalised Gaussian bumps on a grid, for each action.
kind: rbf
