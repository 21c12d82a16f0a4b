"""Features that are linear in an embedding of the action."""
