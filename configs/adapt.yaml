defaults:
  - adapt_keys
  - quiet
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
