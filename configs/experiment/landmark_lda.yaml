# @package _global_
# Models of acoustic landmarks, whose 112-dimensional features are projected by LDA and MLLT instead of whitened.
defaults:
  - /stage@stages.monophone: landmark_start
  - /stage@stages.triphone: tree
  - /stage@stages.lda: lda_mllt
  - override /features: landmarks
  - _self_

stages:
  monophone:
    lm_weight: 7.5
  triphone:
    tying:
      min_leaf_frames: 50
    schedule:
      max_components: 60
      component_frames: 32
  lda:
    splice: 0
    dimension: 50
    tying:
      min_leaf_frames: 50
    schedule:
      max_components: 60
      component_frames: 32
