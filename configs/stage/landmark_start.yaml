_target_: ctxam.training.stages.LandmarkStart
hours: 1.5
shortest: true
