# @package _global_
# Triphones and remainders learn weights on the Gaussians of a tree-tied model; their counts give the back-off models.
defaults:
  - triphone
  - /stage@stages.units: units
  - /stage@stages.agglomerate: agglomerate
  - _self_

stages:
  units:
    sharing: inherited
    iterations: 1
    updates: 2
    schedule:
      growing: 0
    tying:
      min_count: 5
  agglomerate:
    threshold: 5
