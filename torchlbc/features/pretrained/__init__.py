"""Frozen nets as embeddings."""
