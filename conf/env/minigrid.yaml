# @package _global_
# A MiniGrid level with one layout, seen whole. Needs the minigrid extra.
defaults:
  - /schema/minigrid@env
  - _self_

env:
  name: minigrid
  kind: minigrid
episodes: 200
