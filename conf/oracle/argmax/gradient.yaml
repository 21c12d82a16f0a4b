# Projected gradient ascent over a Box, from several starts.
kind: gradient
