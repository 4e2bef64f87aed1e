# Every variant of the tree, from one monophone model's alignment.
prepare:
  - -m ctxam train corpus=librispeech corpus.root={root} store={runs}/features ~stages.triphone evaluate=false out={runs}/start
  - "{here}/prepare.py {root} {runs}"
common: >-
  corpus=librispeech corpus.root={root} store={runs}/features init={runs}/start/model
  stages.triphone.gaussians=10000 stages.triphone.iterations=3 stages.triphone.updates=5
  beam=12 max_active=2000 lattice_beam=4
columns: [Emissions, Gaussians, Active states, Del, Ins, Dev WER, Test WER]
rows:
  Monophones, 1 state: stages.triphone.context=monophone stages.triphone.position=false stages.triphone.states=1
  Monophones, 3 states: stages.triphone.context=monophone stages.triphone.position=false
  Left biphones: stages.triphone.context=left_biphone stages.triphone.position=false stages.triphone.leaves=2000
  Right biphones: stages.triphone.context=right_biphone stages.triphone.position=false stages.triphone.leaves=2000
  Word-internal triphones: stages.triphone.cross_word=false stages.triphone.position=false stages.triphone.leaves=2000
  Cross-word triphones: stages.triphone.position=false stages.triphone.leaves=2000
  Baseline tree (cross-word, with position): stages.triphone.leaves=2000
  Stop at a gain of 400: stages.triphone.leaves=99999 stages.triphone.min_gain=400
  Stop at 600 frames per leaf: stages.triphone.leaves=99999 stages.triphone.min_leaf_frames=600
  Questions, ARPAbet only: stages.triphone.questions=arpabet stages.triphone.leaves=2000
  Questions, automatic only: stages.triphone.questions=automatic stages.triphone.leaves=2000
  Questions, IPA features (as a file): stages.triphone.questions={runs}/ipa_questions.txt stages.triphone.leaves=2000
  Triphones seen over 20 times: stages.triphone.min_count=20 stages.triphone.leaves=2000
  Triphones seen over 50 times: stages.triphone.min_count=50 stages.triphone.leaves=2000
  Triphones of the test lexicon: stages.triphone.test_lexicon={runs}/test_lexicon.txt stages.triphone.leaves=2000
  Cross-validated: stages.triphone.min_count=50 stages.triphone.cross_validate=true stages.triphone.leaves=2000
  Single tree: stages.triphone.single_tree=true stages.triphone.leaves=2000
  Single tree, until words differ: stages.triphone.single_tree=true stages.triphone.split_until=words_differ stages.triphone.leaves=2000
  Single tree, until pure: stages.triphone.single_tree=true stages.triphone.split_until=pure stages.triphone.leaves=2000
  Merge to combine, 3,000 to 2,000: stages.triphone.merge_from=3000 stages.triphone.leaves=2000
  Merge to reduce, 2,000 to 1,130: stages.triphone.merge_from=2000 stages.triphone.leaves=1130
  Gender coupling: stages.triphone.coupled_groups=true stages.triphone.leaves=2000
  Gender coupling, smoothed: stages.triphone.coupled_groups=true stages.triphone.smoothing=500 stages.triphone.leaves=2000
  Full covariance: stages.triphone.full_covariance=true stages.triphone.leaves=2000
  Full covariance, smoothed: stages.triphone.full_covariance=true stages.triphone.smoothing=500 stages.triphone.leaves=2000
