# @package _global_
# A time-delay network on the alignment, the tree and the adapted features of a Gaussian system.
defaults:
  - sat
  - /stage@stages.hybrid: network
  - _self_

stages:
  hybrid:
    speeds: [0.9, 1.1]
    iterations: 5
    optimiser:
      _target_: ctxam.Muon
      lr: 0.008
