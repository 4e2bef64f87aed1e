_target_: ctxam.training.stages.CountStage
