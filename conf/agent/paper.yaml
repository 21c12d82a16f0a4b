# Algorithm 1 as printed, with the theorems' parameters. It assumes rewards in [0, 1].
kind: null_space
noise: theorem
reward_noise: theorem
reward_bound: 1
share_layers: false
# T is an option of its own, so that resuming for more episodes changes no σ.
planned_episodes: 1000
