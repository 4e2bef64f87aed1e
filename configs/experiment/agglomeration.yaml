# @package _global_
# Triphones and remainders over phonetically tied mixtures, then back-off models from their counts.
defaults:
  - /stage@stages.monophone: flat_start
  - /stage@stages.units: units
  - /stage@stages.agglomerate: agglomerate
