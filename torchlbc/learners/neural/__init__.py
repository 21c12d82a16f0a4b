"""`neural`: a learned model, a value that is linear in a net's last layer, and an actor."""
