# @package _global_
# Gymnasium's MountainCar with a continuous force, which costs fuel.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: mountain_car_continuous
  id: MountainCarContinuous-v0
episodes: 40
# The rest holds once an option of the agent, the features or the oracles is set.
features:
  kind: "${on_a_grid:rbf}"
  centres: "${on_a_grid:10}"
agent:
  # Above the fuel that a climb costs and below the goal's reward, which is 1,000 times any cost.
  sigma: "${on_a_grid:30}"
  # Waiting is free, so without a discount nothing favours reaching the goal soon.
  discount: "${on_a_grid:0.99}"
  lookahead: "${on_a_grid:150}"
