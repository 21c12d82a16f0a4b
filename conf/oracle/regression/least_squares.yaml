# The closed-form fit.
kind: least_squares
