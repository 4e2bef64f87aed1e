"""The help texts. They are plain strings, so that showing them needs neither torch nor Hydra."""

import textwrap

from ctxam.runtime.files import CONFIGS

GROUPS = "corpus", "features", "experiment", "stage", "tying", "network", "criterion", "optimiser", "scheduler"


def choices() -> str:
    """List the options of each config group of `ctxam train`."""
    names = {group: " ".join(sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))) for group in GROUPS}
    lines = (textwrap.fill(f"  {group:12}{text}", 118, subsequent_indent=" " * 14) for group, text in names.items())
    return "\n".join(["\nThe options of each config group:", *lines, ""])


OVERVIEW = """\
ctxam: context-dependent acoustic models in PyTorch

  ctxam train  out=RUN                                                (a synthetic demo corpus)
  ctxam train  corpus=custom corpus.train=DIR [corpus.lexicon=FILE] out=RUN
  ctxam align  data=DIR out=DIR [language=es] [lexicon=FILE] [model=RUN/model]       (by default, a built-in model)
  ctxam check  data=DIR [the keys of align]
  ctxam adapt  data=DIR out=MODEL [language=es] [lexicon=FILE] [corrected=DIR]
  ctxam decode model=RUN/model data=DIR lm=FILE out=DIR
  ctxam phones model=RUN/model data=DIR bigram=CTM ref=CTM out=DIR
  ctxam score  ref=FILE hyp=FILE                                      (or two folders of alignments)
  ctxam view   alignments=DIR
  ctxam shifts ref=DIR hyp=DIR out=MODEL
  ctxam import source=MFA.zip lexicon=FILE out=MODEL
  ctxam export model=RUN/model out=DIR
  ctxam report runs=[RUN,RUN] out=FILE.html
  ctxam tying  model=RUN/model phone=AE
  ctxam doctor

Settings are Hydra overrides, KEY=VALUE. `ctxam COMMAND --help` lists them.
"""

RESOURCES = """
  device=auto|cpu|cuda                (of such choices, the first is the default)
  backend=auto|torch|numba|triton
  threads=N          per process (default: the cores there are)
  seed=0
  deterministic=false    true gives the same bits in each run on a GPU too, more slowly
  store=DIR          keeps features for other runs to share (train's default: RUN/features)
  cache=DIR          for decoding graphs and large language models (default: ~/.cache/ctxam)
  commands=false     true runs the commands in a Kaldi wav.scp
  allow=[a.Class]    your own classes, which a model may then name

Run on several processes with `torchrun --nproc-per-node gpu -m ctxam ...` or `srun -n N ctxam ...`. The tasks of one
srun form one job, unless the environment has WORLD_SIZE=1. Sweep with `--multirun KEY=A,B`.
`--cfg job` shows every key's value and runs nothing. `--config-dir=DIR` adds your own options to the config groups.
"""

SEARCH = """\
  beam=14 max_active=5000    the decoder's limits: larger is slower and more exact; a chain model's beam is 12"""

DATA = """\
  model=DIR          the model/ folder of a run; the built-in `english` or `multilingual`; or an MFA zip
  data=DIR           audio beside .txt, .lab or .TextGrid transcripts; a Kaldi folder; a table or manifest; ...
  out=DIR            a new or empty folder
  threshold=N        rebuild a back-off model from its stored counts; hierarchy=arpabet|ipa|FILE adds classes"""

ENCODING = "  encoding=NAME      of the lexicon, such as cp1251, if it is not UTF-8"
LEXICON = f"  lexicon=FILE       in place of the model's own\n{ENCODING}"
PRONOUNCING = f"""\
  language=TAG       a BCP 47 tag such as es or pt-BR, or und for any language by its letters; no lexicon is needed
{LEXICON}
  words=FILE         adds a few pronunciations to the lexicon, or corrects them
  stress=false       true keeps the stress digits of English vowels, as in AH0
  guess=true         false aligns unknown words as garbage, without guessing their phones
  tiers=[A,B]        the tiers of TextGrids and ELAN files to read (default: all but notes, translations and ids)
With no model=, a lexicon in IPA or a language other than English selects `multilingual`, and all else `english`."""

COMMANDS = {
    "train": f"""\
ctxam train: train a model, then decode the development and test sets

  out=RUN            gets model/, stages/, report.html, metrics.json and a log; the same command again resumes
  corpus=demo
    corpus.root=DIR [corpus.download=true]                             for the named corpora; timit has no download
    corpus.train=DIR [corpus.lexicon=FILE .dev= .test= .lm=]           for custom; letters are the default phones
    corpus.language=TAG corpus.corrected=DIR corpus.tiers=[A,B]        for custom; see `ctxam adapt --help`
  features=mfcc
  experiment=triphone        the most accurate for a budget of CPU time, for five hours of speech:
    sat (3 core-minutes), chain_quick (20), chain (60), or pretrained (30, with a download of Whisper)
  stages.NAME.KEY=VALUE      such as stages.triphone.tying.leaves=3000; `--cfg job` shows all, with their defaults
  stage@stages.NAME=OPTION   replaces a stage
  GROUP@stages.NAME.GROUP=OPTION    replaces a part of a stage, as tying@stages.sat.tying=two_step does
  init=MODEL         go on from a trained model
  evaluate=true      false skips the decoding, as experiment=aligner does unless the corpus has a language model
  tensorboard=false
{SEARCH}
  lattice_beam=6     of the lattices that the weights are picked on
{RESOURCES}""",
    "align": f"""\
ctxam align: time each word and phone; writes words.ctm, phones.ctm, doubtful.txt and a TextGrid per recording

{DATA}
{PRONOUNCING}

  adapt=true|false   first adapt to these recordings (default: `multilingual` does, and `english` does not)
  refine=true|false  place boundaries below the frame (default: as the model says)
  anchor=true|false  let the text differ from the speech (default: in recordings that are long or fit badly)
  formats=[textgrid,ctm]  and json, csv, srt, vtt, eaf; kaldi, lhotse, clips and durations are segments to train on
  min_score=0.5      of a segment's words, from 0 to 1; higher keeps less, with fewer wrong words
  min_seconds=0.5 max_seconds=15    the length of a segment
  clock=utterance    `recording` gives CTM the recordings' names and times, as all other formats have
  states=false       true also writes states.txt, with a tied state for each frame
  picture=ID         also write picture.png, with that utterance's boundaries on its spectrogram
  beam=400           widened twice for an utterance that needs it
{RESOURCES}""",
    "adapt": f"""\
ctxam adapt: adapt a model to your own transcribed recordings

  data=DIR           in any layout that `ctxam align` takes
  out=MODEL          the new model's folder; the log and the lists of words go to MODEL.training
  corrected=DIR      TextGrids that you have corrected, named as the recordings are; their boundaries are learned
  model=DIR          the model to adapt
{PRONOUNCING}
{RESOURCES}""",
    "decode": f"""\
ctxam decode: recognise speech; writes hyp.txt and metrics.json

{DATA}
{LEXICON}
  lm=FILE            an ARPA language model, plain or compressed; a large one is indexed and pruned once
  lm_weight=X word_penalty=X    (default: those picked in training)
  nbest=N            also write nbest.txt, with acoustic and language scores
  times=false        true also writes words.ctm, with confidences
  rescore=FILE       rescore the lattices with this other ARPA model
  lattice_beam=6     for those three: how far behind the best a hypothesis may be
{SEARCH}
{RESOURCES}""",
    "phones": f"""\
ctxam phones: recognise phones under a phone bigram; writes hyp.txt and metrics.json

{DATA}
  bigram=FILE        the phones.ctm of the training data, from `ctxam align`
  ref=FILE           the true phones of data=, as CTM, for the accuracy
  fold=timit39|FILE  merge phones before scoring
  lm_weight=8 word_penalty=0 beam=8 max_active=1000
{RESOURCES}""",
    "check": f"""\
ctxam check: preview `ctxam align`, with the data's size, unknown words, rare phones and problems; writes nothing

  data=DIR           in any layout that `ctxam align` takes
  model=DIR
{PRONOUNCING}

The other keys of `ctxam align` are taken too, so that the same command line can be tried first:
  out adapt refine anchor formats clock states picture min_score min_seconds max_seconds beam threshold hierarchy
  allow commands device backend threads seed deterministic store cache
""",
    "score": """\
ctxam score: the word error rate, whatever the case and punctuation

  ref=FILE hyp=FILE    lines of `ID word word...`
  other=FILE           a second system, for a paired bootstrap and McNemar's test

Given folders, it prints the errors of word and phone boundaries. Each holds TextGrids, words.ctm and phones.ctm, or
TIMIT's labels.
""",
    "view": """\
ctxam view: write a page on which to check alignments by ear

  alignments=DIR     the out= of `ctxam align`
  out=FILE.html      (default: DIR/view.html)
""",
    "shifts": """\
ctxam shifts: fit a model's boundaries to your own conventions, from a few files that you have corrected

  hyp=DIR            what the model gave
  ref=DIR            the corrected copies, with the same paths
  model=english      that model
  out=DIR            the new one
  allow=[a.Class]    your own classes, which a model may then name
""",
    "import": f"""\
ctxam import: convert a Gaussian model of the Montreal Forced Aligner or of Kaldi

  source=PATH        an MFA zip or folder, or a Kaldi folder with final.mdl, tree and phones.txt
  lexicon=FILE       its dictionary
{ENCODING}
  adapt=true|false   whether it adapts to speakers (default: a Kaldi model does; an MFA model, like `mfa align`, not)
  out=DIR            the model folder
""",
    "export": f"""\
ctxam export: write a Gaussian model and its tree in Kaldi's formats

  model=DIR
  data=DIR           also align this, into ali.ark, with the features in feats.ark
  out=DIR            a new or empty folder
{RESOURCES}""",
    "report": """\
ctxam report: compare runs on one self-contained page

  runs=[RUN,RUN]       folders of `ctxam train` or `ctxam decode`; the first is the baseline
  out=FILE.html
""",
    "doctor": """\
ctxam doctor: print versions and devices, and check and time the kernels; on several ranks, also a sum over them

  device=auto|cpu|cuda
  backend=auto|torch|numba|triton
  threads=N
""",
    "tying": """\
ctxam tying: look into a model's tied states; with no other key, ranks the trees' questions

  model=DIR
  phone=AE             draw this phone's trees
  context="K AE T"     look up a context's emissions; position=begin|inside|end|alone
  rank=[AE,EH] state=1 rank the questions of only these centre phones, or this state
  out=DIR              export the table, and the trees in HTK's format
  allow=[a.Class]      your own classes, which a model may then name
""",
}
