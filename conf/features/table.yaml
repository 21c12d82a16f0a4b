# The environment's own feature_table.
kind: table
