# Three streams, and training with no Gaussian mixture, beside a baseline with the same network and the same epochs.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features evaluate=false out={runs}/gaussians
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features beam=11 max_active=1200 lattice_beam=4
  stage@stages.triphone=network stages.triphone.network._target_=ctxam.MLP stages.triphone.network.width=700
  stages.triphone.iterations=3 stages.triphone.realign=1 stages.triphone.batch_frames=512 stages.triphone.lm_weight=7
  stages.triphone.cross_word=false stages.triphone.tying._target_=ctxam.tying.DecisionTrees
  stages.triphone.tying.leaves=300 stages.triphone.tying.min_leaf_frames=200
columns: [Parameters, Core-minutes, Dev WER, Test WER, Difference]
rows:
  PLP: init={runs}/gaussians/stages/triphone/model stages.triphone.features._target_=ctxam.features.PLP
  Three streams: init={runs}/gaussians/stages/triphone/model stages.triphone.features._target_=ctxam.features.Streams
  PLP, no Gaussian mixture: features=plp stage@stages.monophone=network_start stages.monophone.batch_frames=512
against:
  Three streams: PLP
  PLP, no Gaussian mixture: PLP
