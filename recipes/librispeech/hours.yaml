# What limits MCE and the terms with their own Gaussians, on the shortest utterances. Only `dev` is decoded.
common: >-
  corpus=custom corpus.train={root}/train corpus.dev={root}/dev corpus.lexicon={root}/lexicon.txt corpus.guess=false
  corpus.lm={root}/trigram.arpa.gz store={runs}/features beam=12 max_active=2000 lattice_beam=4
compared_on: dev
columns: [Mixtures, Gaussians, Dev WER, Relative, Difference]
rows:
  1 hour, tree: stages.triphone.hours=1 stages.triphone.shortest=true stages.triphone.gaussians=5000
  1 hour, own terms: >-
    init={rows}/1_hour_tree/stages/triphone/model stage@stages.triphone=combine stages.triphone.hours=1 stages.triphone.shortest=true
    stages.triphone.form=dropping stages.triphone.own_side=1 stages.triphone.own_weight=0.6 stages.triphone.min_count=40
    stages.triphone.max_components=null stages.triphone.gaussians=5000 stages.triphone.updates=10
  1 hour, back-off: >-
    init={rows}/1_hour_tree/stages/triphone/model experiment=backoff ~stages.triphone stages.backoff.hours=1 stages.backoff.shortest=true
  1 hour, back-off, MCE: >-
    init={rows}/1_hour_back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
    stages.mce.hours=1 stages.mce.shortest=true stages.mce.speeds=[]
  1 hour, back-off, MCE at three speeds: >-
    init={rows}/1_hour_back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
    stages.mce.hours=3 stages.mce.shortest=true stages.mce.speeds=[0.9,1.1]
  1 hour, back-off, MCE on a random hour: >-
    init={rows}/1_hour_back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
    stages.mce.hours=1 stages.mce.speeds=[]
  1 hour, SAT, back-off: >-
    init={rows}/1_hour_tree/stages/triphone/model experiment=backoff stage@stages.triphone=sat stages.triphone.hours=1
    stages.triphone.shortest=true stages.triphone.gaussians=5000 stages.backoff.hours=1 stages.backoff.shortest=true
  1 hour, SAT, back-off, MCE at three speeds: >-
    init={rows}/1_hour_sat_back_off/stages/backoff/model experiment=backoff_mce ~stages.triphone ~stages.backoff
    stages.mce.hours=3 stages.mce.shortest=true
  2.5 hours, tree: stages.triphone.hours=2.5 stages.triphone.shortest=true stages.triphone.gaussians=10000
  2.5 hours, own terms: >-
    init={rows}/2_5_hours_tree/stages/triphone/model stage@stages.triphone=combine stages.triphone.hours=2.5 stages.triphone.shortest=true
    stages.triphone.form=dropping stages.triphone.own_side=1 stages.triphone.own_weight=0.6 stages.triphone.min_count=40
    stages.triphone.max_components=null stages.triphone.gaussians=10000 stages.triphone.updates=10
against:
  1 hour, own terms: 1 hour, tree
  1 hour, back-off: 1 hour, tree
  1 hour, back-off, MCE: 1 hour, back-off
  1 hour, back-off, MCE at three speeds: 1 hour, back-off
  1 hour, back-off, MCE on a random hour: 1 hour, back-off
  1 hour, SAT, back-off, MCE at three speeds: 1 hour, SAT, back-off
  2.5 hours, own terms: 2.5 hours, tree
