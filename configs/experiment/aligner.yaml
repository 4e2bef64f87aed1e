# @package _global_
# Triphones with refined boundaries and calibrated confidences. Spliced frames, as LDA takes, would smear the times.
# It starts from a built-in model if the lexicon's phones allow, and adapts that unless there are hours of speech.
defaults:
  - triphone
  - /stage@stages.timing: timing
  - _self_

stages:
  monophone:
    built_in: true
  triphone:
    keep_larger_tree: true
