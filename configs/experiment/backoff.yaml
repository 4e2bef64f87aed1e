# @package _global_
# Quick triphones align the speech; each context's score then combines mixtures for broader views of it.
defaults:
  - triphone
  - /stage@stages.backoff: combine
  - _self_

stages:
  triphone:
    hours: 30
