# A net's last layer, where each action is predicted to lead. They are those of learner=neural.
kind: learned
