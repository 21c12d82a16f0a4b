# @package _global_
# The 8x8 lake without slipping: one reward, at the far corner.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: frozen_lake
  id: FrozenLake-v1
  kwargs:
    map_name: 8x8
    is_slippery: false
horizon: 30
episodes: 100
agent:
  noise: "${tiered_where_it_works:}"
  reward_noise: 0
