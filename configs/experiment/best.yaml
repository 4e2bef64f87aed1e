# @package _global_
# Speaker-adapted Gaussians trained by MCE, blended with a network that has heard the speech at three speeds.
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
  blend:
    other: mce
    weight: 0.45
