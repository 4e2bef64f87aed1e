# @package _global_
# Models of acoustic landmarks instead of frames: monophones, tree-tied states, then a back-off score combination.
# The tree stage is named diphone because the published landmark system ties diphones.
defaults:
  - /stage@stages.monophone: landmark_start
  - /stage@stages.diphone: tree
  - /stage@stages.backoff: combine
  - override /features: landmarks
  - _self_

stages:
  monophone:
    lm_weight: 7.5
  diphone:
    tying:
      min_leaf_frames: 50
    schedule:
      max_components: 60
      component_frames: 32
  backoff:
    form: null
    own_side: 0.7
    sharing: inherited
    updates: 1
