# @package _global_
# A factored time-delay network, trained by lattice-free MMI on the alignment and adapted features of a Gaussian system.
defaults:
  - sat
  - /stage@stages.chain: chain
  - override /network@stages.chain.network: deep_tdnn
  - _self_

stages:
  chain:
    speeds: [0.9, 1.1]
    iterations: 5
    augmentation:
      time_masking: 0.05
