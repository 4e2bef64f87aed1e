_target_: ctxam.features.auditory.PLP
rasta: true
