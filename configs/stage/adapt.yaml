_target_: ctxam.training.stages.Adapt
