# @package _global_
# A small head on a pretrained encoder, trained by lattice-free MMI from a flat start.
defaults:
  - /stage@stages.chain: chain_start
  - override /features: pretrained
  - _self_

stages:
  chain:
    iterations: 6
    time_masking: 0.05
    network:
      width: 256
      steps: [2, 2, 2]
      noise: 0
