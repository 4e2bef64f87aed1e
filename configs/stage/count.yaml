defaults:
  - _self_
  - /tying@tying: null

_target_: ctxam.training.stages.CountStage
