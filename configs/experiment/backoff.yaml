# @package _global_
# A back-off score combination: each context combines mixtures for broader contexts, over a tree-tied model's Gaussians.
defaults:
  - triphone
  - /stage@stages.backoff: combine
  - _self_

stages:
  backoff:
    form: dropping # more accurate than broad classes on the development set, and cheaper
    own_side: 0.85
    own_weight: 0.7
    sharing: inherited
    updates: 1
