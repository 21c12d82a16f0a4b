# Products of waves along each coordinate, for each action.
kind: fourier
