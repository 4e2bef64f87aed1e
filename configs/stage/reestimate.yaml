_target_: ctxam.training.stages.Reestimate
