# @package _global_
# The hybrid's encoder with three small heads in place of a tree: every state in every context has its own score.
defaults:
  - sat
  - /stage@stages.factored: factored
  - _self_

stages:
  factored:
    speeds: [0.9, 1.1]
    iterations: 5
