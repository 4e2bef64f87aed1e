_target_: ctxam.training.stages.CompleteLinkStage
