# The default hybrid.
common: corpus=librispeech corpus.root={root} store={runs}/features
columns: [Emissions, Parameters, Core-minutes, Dev WER, Test WER]
rows:
  TDNN on SAT: experiment=hybrid
