# The environment preset's features, or else those that fit the spaces.
