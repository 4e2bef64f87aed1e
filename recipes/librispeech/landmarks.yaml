# Trees and back-off score combination on landmarks in their published form, before and after MCE.
common: corpus=librispeech corpus.root={root} store={runs}/features beam=12 max_active=2000 lattice_beam=4
columns: [Mixtures, Gaussians, Core-minutes, Dev WER, Test WER, Difference]
rows:
  Tree: >-
    experiment=landmark ~stages.backoff features.span=0.01 features.max_gap=null stages.monophone.lm_weight=4.5
    stages.diphone.context=left_biphone stages.diphone.position=false stages.diphone.component_frames=30
  Tree, MCE: init={rows}/tree/model stage@stages.triphone=mce
  Back-off: >-
    experiment=landmark init={rows}/tree/model ~stages.diphone stages.backoff.form=diphone stages.backoff.position=false stages.backoff.own_side=0.5
  Back-off, MCE: init={rows}/back_off/stages/backoff/model stage@stages.triphone=mce stages.triphone.learn_weights=true
  Four contexts, by rescoring: >-
    experiment=landmark init={rows}/tree/model ~stages.diphone stages.backoff.form=four stages.backoff.position=false stages.backoff.own_side=0.5
against:
  Tree, MCE: Tree
  Back-off: Tree
  Back-off, MCE: Back-off
  Four contexts, by rescoring: Back-off
