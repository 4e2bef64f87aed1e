# @package _global_
# A small head on a pretrained encoder, trained by lattice-free MMI from a flat start.
defaults:
  - /stage@stages.chain: chain_start
  - override /features: pretrained
  - override /network@stages.chain.network: tdnn_head
  - _self_

stages:
  chain:
    iterations: 6
    augmentation:
      time_masking: 0.05
