"""Features that are listed by state and action."""
