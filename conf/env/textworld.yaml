# @package _global_
# A text game that offers its own commands at each step. Needs the textworld extra.
defaults:
  - /schema/textworld@env
  - _self_

env:
  name: textworld
  kind: textworld
episodes: 60
