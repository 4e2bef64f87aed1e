_target_: ctxam.training.stages.Map
