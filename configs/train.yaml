defaults:
  - train_keys
  - quiet
  - corpus: demo
  - features: mfcc
  - experiment: triphone
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
