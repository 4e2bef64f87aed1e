_target_: ctxam.training.stages.Interpolate
