# @package _global_
# Landmarks in place of frames: monophones, tree-tied diphones, and then their back-off combination.
defaults:
  - /stage@stages.monophone: landmark_start
  - /stage@stages.diphone: tree
  - /stage@stages.backoff: combine
  - override /features: landmarks
  - _self_

stages:
  diphone:
    context: left_biphone
    position: false
    min_leaf_frames: 50
    max_components: 60
    component_frames: 30
  backoff:
    form: diphone
    position: false
    sharing: inherited
    updates: 1
