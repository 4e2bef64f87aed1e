# @package _global_
# Convolutions and time-delay layers on filter banks, trained by lattice-free MMI on the alignment of a Gaussian system.
defaults:
  - sat
  - /stage@stages.chain: conv_chain
  - _self_

stages:
  chain:
    speeds: [0.9, 1.1]
