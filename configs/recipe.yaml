# What ctxam.train composes. Its arguments stand for the other keys of train.yaml.
defaults:
  - corpus: null
  - features: mfcc
  - experiment: triphone
