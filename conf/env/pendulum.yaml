# @package _global_
# Gymnasium's Pendulum, with continuous torque.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: pendulum
  id: Pendulum-v1
episodes: 50
# The rest holds once an option of the agent, the features or the oracles is set.
features:
  kind: "${on_a_grid:rbf}"
