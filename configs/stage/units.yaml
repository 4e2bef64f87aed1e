_target_: ctxam.training.stages.UnitsStage
