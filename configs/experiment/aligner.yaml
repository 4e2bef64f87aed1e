# @package _global_
# Triphones with refined boundaries and calibrated confidences. Spliced frames, as LDA takes, would smear the times.
defaults:
  - triphone
  - /stage@stages.timing: timing
  - _self_
