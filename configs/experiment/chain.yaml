# @package _global_
# A factored time-delay network, trained by lattice-free MMI on the alignment and adapted features of a Gaussian system.
defaults:
  - sat
  - /stage@stages.chain: chain
  - _self_

stages:
  chain:
    speeds: [0.9, 1.1]
    iterations: 5
    time_masking: 0.05
    network:
      width: 384
      steps: [3, 3, 3, 3, 3, 3, 3]
