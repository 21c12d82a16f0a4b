# The observation, a constant and the action's embedding, side by side.
kind: linear
