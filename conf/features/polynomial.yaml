# Monomials of the observation, for each action.
kind: polynomial
