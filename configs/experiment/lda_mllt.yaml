# @package _global_
# Quick triphones give the classes for LDA; a new tree and MLLT follow.
defaults:
  - triphone
  - /stage@stages.lda_mllt: lda_mllt
  - _self_

stages:
  triphone:
    iterations: 2
    hours: 10
