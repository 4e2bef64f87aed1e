# @package _global_
# The chain recipe with a larger network and 30 epochs, for a GPU. These settings have not been run on real speech.
defaults:
  - chain
  - override /network@stages.chain.network: large_conv_tdnn
  - _self_

stages:
  chain:
    iterations: 30
    batch_frames: 9600
    augmentation:
      time_masking: 0.15
      band_masking: 0.12
      warping: 0.15
