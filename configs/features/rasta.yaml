_target_: ctxam.features.PLP
rasta: true
