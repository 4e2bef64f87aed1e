_target_: ctxam.corpus.corpora.AN4
root: ???
