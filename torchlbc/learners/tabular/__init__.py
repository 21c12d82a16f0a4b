"""Learning with a table, where every matrix is diagonal."""
