# @package _global_
# A recommender whose items are new at every step.
defaults:
  - /schema/feed@env
  - _self_

env:
  name: feed
  kind: feed
episodes: 500
