"""Algorithm 1's backward pass and the greedy policy, for any learner that plans by regression."""
