# @package _global_
# Monophones from a flat start on short utterances, then refined on all the data.
defaults:
  - /stage@stages.monophone: flat_start
  - /stage@stages.refined: reestimate
  - _self_

stages:
  refined:
    schedule:
      max_components: 32
