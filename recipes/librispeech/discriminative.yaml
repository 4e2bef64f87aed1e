# Trees and back-off score combination on frames, before and after discriminative training.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
columns: [Mixtures, Gaussians, Dev WER, Test WER, Relative, Difference]
rows:
  Tree: experiment=triphone
  Back-off: init={rows}/tree/stages/triphone/model experiment=backoff ~stages.triphone
  Back-off, MCE: init={rows}/back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
against:
  Back-off: Tree
  Back-off, MCE: Back-off
