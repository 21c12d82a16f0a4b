"""Features that are laid out on the data, and laid out again as it grows."""
