_target_: ctxam.corpus.corpora.LibriSpeech
root: ???
