# @package _global_
# A hybrid time-delay network, trained on the alignment, tied states and fMLLR features of a speaker-adapted GMM.
defaults:
  - sat
  - /stage@stages.hybrid: network
  - override /optimiser@stages.hybrid.optimiser: muon
  - _self_

stages:
  hybrid:
    speeds: [0.9, 1.1]
    iterations: 5
