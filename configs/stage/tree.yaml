_target_: ctxam.training.stages.TreeStage
