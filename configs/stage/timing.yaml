_target_: ctxam.training.stages.TimingStage
