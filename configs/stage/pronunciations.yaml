_target_: ctxam.training.stages.Pronunciations
