# @package _global_
# Speaker-adaptive training on top of LDA and MLLT.
defaults:
  - lda_mllt
  - /stage@stages.sat: sat
  - _self_

stages:
  lda_mllt:
    iterations: 2
    hours: 30
