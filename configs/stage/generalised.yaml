_target_: ctxam.training.stages.GeneralisedStage
