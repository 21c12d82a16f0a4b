# @package _global_
# Gymnasium's MountainCar.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: mountain_car
  id: MountainCar-v0
episodes: 100
# The rest holds once an option of the agent, the features or the oracles is set.
features:
  kind: "${on_a_grid:rbf}"
agent:
  capacity: "${on_a_grid:2000}"
