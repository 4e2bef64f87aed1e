_target_: ctxam.corpus.corpora.Custom
train: ???
