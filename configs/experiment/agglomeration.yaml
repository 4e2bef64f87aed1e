# @package _global_
# A back-off model built from the counts of triphone units, which learn weights on a tree-tied model's Gaussians.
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
