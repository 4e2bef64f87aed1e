# @package _global_
# Tree-tied triphones on LDA and MLLT features. A short triphone stage provides the classes for LDA.
defaults:
  - triphone
  - /stage@stages.lda_mllt: lda_mllt
  - _self_

stages:
  triphone:
    iterations: 2
    hours: 10
