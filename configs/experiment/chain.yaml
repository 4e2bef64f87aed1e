# @package _global_
# Convolutions and time-delay layers on filter banks, trained by lattice-free MMI on the alignment of a Gaussian system.
defaults:
  - sat
  - /stage@stages.chain: chain
  - override /network@stages.chain.network: conv_tdnn
  - override /tying@stages.chain.tying: small_tree
  - override /criterion@stages.chain.criterion: lf_mmi_one_head
  - _self_

stages:
  chain:
    speeds: [0.9, 1.1]
    iterations: 8
    batch_frames: 3000
    chunk: 75
    filter_banks: 40
    position: true
    histories: 0
    augmentation:
      time_masking: 0.1
      band_masking: 0.07
      warping: 0.12
