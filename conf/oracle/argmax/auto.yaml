# The environment preset's oracle, or else the best that fits the features.
