# LSVI with an elliptical bonus.
kind: lsvi_ucb
