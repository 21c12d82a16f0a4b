# Bumps on a grid, or random waves past four coordinates, within bounds that are given or guessed.
kind: grid
