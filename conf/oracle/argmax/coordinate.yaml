# One entry of the action at a time, for features that do not add up.
kind: coordinate
