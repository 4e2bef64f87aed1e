_target_: ctxam.training.stages.FlatStart
hours: 0.5
shortest: true
