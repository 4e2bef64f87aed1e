# @package _global_
# A triphone GMM for forced alignment, with refined boundaries and calibrated confidences.
# It has no LDA stage, because spliced frames would blur the boundary times.
# It starts from a built-in model if the lexicon's phones allow, and only adapts that model unless there are hours of
# speech.
defaults:
  - triphone
  - /stage@stages.timing: timing
  - _self_

stages:
  monophone:
    built_in: true
  triphone:
    keep_larger_tree: true
