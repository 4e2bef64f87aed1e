_target_: ctxam.training.stages.NetworkStart
hours: 0.5
shortest: true
network:
  _target_: ctxam.MLP
  _partial_: true
optimiser:
  _target_: torch.optim.AdamW
  _partial_: true
  lr: 0.003
  weight_decay: 0.05
