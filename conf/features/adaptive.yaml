# Bumps on where each action is predicted to lead, laid out on the data as it grows.
kind: adaptive
