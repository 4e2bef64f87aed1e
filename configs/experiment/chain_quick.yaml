# @package _global_
# A faster version of the chain experiment, with five epochs, a narrower network and lighter regularisation.
defaults:
  - chain
  - override /network@stages.chain.network: quick_conv_tdnn
  - _self_

stages:
  chain:
    iterations: 5
    batch_frames: 1600
    chunk: 50
    augmentation:
      time_masking: 0.05
      band_masking: 0.0
      warping: 0.1
      mixing: 0.2
