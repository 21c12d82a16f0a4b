# LSVI with a chance of a random action.
kind: epsilon_greedy
