# @package _global_
# Speaker-adapted Gaussians trained by MCE, blended with the network of `hybrid`.
defaults:
  - sat
  - /stage@stages.mce: mce
  - /stage@stages.hybrid: network
  - /stage@stages.blend: blend
  - _self_

stages:
  hybrid:
    speeds: [0.9, 1.1]
    iterations: 5
    optimiser:
      _target_: ctxam.Muon
      lr: 0.008
  blend:
    other: mce
    weight: 0.45
