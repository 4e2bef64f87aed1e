# @package _global_
# A time-delay network on the alignment, the tree and the adapted features of a Gaussian system.
defaults:
  - sat
  - /stage@stages.hybrid: network
  - _self_

stages:
  hybrid:
    iterations: 6
