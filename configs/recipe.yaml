# The config that the Python function ctxam.train composes. The function's arguments replace train.yaml's other keys.
defaults:
  - corpus: null
  - features: mfcc
  - experiment: triphone
