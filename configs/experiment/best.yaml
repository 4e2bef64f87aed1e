# @package _global_
# A speaker-adapted GMM trained by MCE, blended with a hybrid network trained with three-way speed perturbation.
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
