# The best value of each entry of the action on its own.
kind: entries
