# @package _global_
# Minimum classification error teaches the terms of the combination to complement each other.
defaults:
  - backoff
  - /stage@stages.mce: mce
  - _self_

stages:
  mce:
    learn_weights: true
