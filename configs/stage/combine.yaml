_target_: ctxam.training.stages.Combine
