# @package _global_
# Each context's score combines mixtures for broader views of it, all over the Gaussians of a tree-tied model.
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
