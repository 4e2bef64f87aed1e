# @package _global_
# The chain experiment with a larger network and 40 epochs, for a GPU. These settings have not been run on real speech.
defaults:
  - chain
  - override /network@stages.chain.network: large_conv_tdnn
  - _self_

stages:
  chain:
    iterations: 40
    batch_frames: 6000
