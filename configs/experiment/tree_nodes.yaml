# @package _global_
# A large tree over a tree-tied model's Gaussians, in which each context uses its deepest node with enough frames.
defaults:
  - triphone
  - /stage@stages.leaves: tree
  - /stage@stages.agglomerate: agglomerate
  - _self_

stages:
  leaves:
    tying:
      leaves_factor: 3
      min_leaf_frames: 60
    sharing: inherited
    iterations: 1
    updates: 1
    schedule:
      growing: 0
    keep_counts: true
  agglomerate:
    threshold: 100
    prior_frames: 40
