"""Ways to learn, each in a room of its own behind `base.Learner`."""
