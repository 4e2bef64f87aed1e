# @package _global_
# Monophones from a flat start, then tree-tied triphones.
defaults:
  - /stage@stages.monophone: flat_start
  - /stage@stages.triphone: tree
