_target_: ctxam.training.stages.UntiedStage
