_target_: ctxam.training.stages.TwoStepStage
