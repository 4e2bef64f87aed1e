_target_: ctxam.training.stages.Sat
