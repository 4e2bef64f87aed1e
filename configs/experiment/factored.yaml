# @package _global_
# A factored hybrid network, whose three small heads score every state in every context without a decision tree.
defaults:
  - sat
  - /stage@stages.factored: factored
  - _self_

stages:
  factored:
    speeds: [0.9, 1.1]
    iterations: 5
