"""Search on a table: it walks to untried actions, and plans exactly on the tried ones."""
