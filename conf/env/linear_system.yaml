# @package _global_
# Linear dynamics and rewards: Bellman complete, but not a linear MDP.
defaults:
  - /schema/linear_system@env
  - _self_

env:
  name: linear_system
  kind: linear_system
  spectral_radius: 0.9
episodes: 30
