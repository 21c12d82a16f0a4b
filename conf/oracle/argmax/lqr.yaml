# The closed form for quadratic features.
kind: lqr
