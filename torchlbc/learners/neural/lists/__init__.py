"""`neural` where each step offers a list of vectors, and that list is part of the state."""
