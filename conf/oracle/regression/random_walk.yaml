# Algorithms 2 to 5: a reference solver for small d.
kind: random_walk
