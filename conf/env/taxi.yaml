# @package _global_
# Gymnasium's Taxi, from 300 random starts.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: taxi
  id: Taxi-v4
horizon: 30
episodes: 400
agent:
  noise: "${tiered_where_it_works:}"
  reward_noise: 0
