_target_: ctxam.features.mel.MFCC
