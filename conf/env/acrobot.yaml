# @package _global_
# Gymnasium's Acrobot.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: acrobot
  id: Acrobot-v1
episodes: 60
# The rest holds once an option of the agent, the features or the oracles is set.
features:
  kind: "${on_a_grid:rbf}"
  # The speeds that a good swing-up needs are under half of those that the space allows.
  low: "${on_a_grid:[null, null, null, null, -6, -12]}"
  high: "${on_a_grid:[null, null, null, null, 6, 12]}"
  centres: "${on_a_grid:[4, 4, 3, 3]}"
agent:
  # So coarse a grid misfits widely, which a strong ridge and little noise keep from compounding.
  ridge: "${on_a_grid:0.3}"
  sigma: "${on_a_grid:1}"
  lookahead: "${on_a_grid:100}"
