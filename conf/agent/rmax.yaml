# R-max, for tables.
kind: rmax
