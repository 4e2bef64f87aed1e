_target_: ctxam.features.MFCC
