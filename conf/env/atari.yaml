# @package _global_
# An Atari game from one start, seen through its RAM. Needs the atari extra.
defaults:
  - /schema/atari@env
  - _self_

env:
  name: atari
  kind: atari
horizon: 20
episodes: 300
