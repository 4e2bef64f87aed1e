# The default hybrid, with the narrower beam of the other tables.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
columns: [Emissions, Parameters, Core-minutes, Dev WER, Test WER]
rows:
  TDNN on SAT: experiment=hybrid
