# Back-off terms as published, with broad classes, equal sides, and Gaussians of their own.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features evaluate=false out={runs}/tree
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
  init={runs}/tree/stages/triphone/model stage@stages.triphone=combine
columns: [Mixtures, Gaussians, Dev WER, Test WER]
rows:
  Context dropping: stages.triphone.sharing=inherited stages.triphone.updates=1 stages.triphone.form=dropping
  Broad classes of manner: stages.triphone.sharing=inherited stages.triphone.updates=1
  Manner and place: stages.triphone.sharing=inherited stages.triphone.updates=1 stages.triphone.classes=[manner,place]
  Own Gaussians, cap 8: stages.triphone.position=false
  Own Gaussians, cap 30: >-
    stages.triphone.position=false stages.triphone.max_components=30 stages.triphone.back_off_components=30
    stages.triphone.component_frames=100 stages.triphone.updates=9
