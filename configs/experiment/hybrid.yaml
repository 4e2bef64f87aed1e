# @package _global_
# A time-delay network on the alignment, the tree and the adapted features of a Gaussian system.
defaults:
  - sat
  - /stage@stages.hybrid: network
  - override /optimiser@stages.hybrid.optimiser: muon
  - _self_

stages:
  hybrid:
    speeds: [0.9, 1.1]
    iterations: 5
