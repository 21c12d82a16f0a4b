# All products of two entries of (x, 1, u).
kind: quadratic
