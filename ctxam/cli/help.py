"""The help text of each command. Showing the help imports neither torch nor Hydra."""

import textwrap

from ctxam.runtime.files import CONFIGS

GROUPS = "corpus", "features", "experiment", "stage", "tying", "network", "criterion", "optimiser", "scheduler"
WIDTH, KEY_COLUMNS = 118, 25  # in characters


def choices() -> str:
    """List the options of each config group of `ctxam train`."""
    names = {group: " ".join(sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))) for group in GROUPS}
    lines = (textwrap.fill(f"  {group:12}{text}", WIDTH, subsequent_indent=" " * 14) for group, text in names.items())
    return "\n".join(["\nThe options of each config group:", *lines, ""])


def _keys(*entries: tuple[str, str]) -> str:
    """Lay out pairs of a key and its description as two columns. A long key gets a line to itself."""
    indent = " " * KEY_COLUMNS
    lines = []
    for key, text in entries:
        label = f"  {key}  ".ljust(KEY_COLUMNS)
        if len(label) > KEY_COLUMNS:
            lines.append(label.rstrip())
            label = indent
        lines.append(textwrap.fill(text, WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False))
    return "\n".join(lines)


OVERVIEW = """\
ctxam: context-dependent acoustic models in PyTorch

  ctxam train  out=RUN                                                (trains on a synthetic demo corpus)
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

Settings are Hydra overrides of the form KEY=VALUE. `ctxam COMMAND --help` describes each key of a command.
"""

ALLOW = _keys(
    (
        "allow=[a.Class]",
        "Your own Python classes that a saved model may name. Loading the model runs their code (default: none).",
    ),
)
HARDWARE = _keys(
    ("device=auto|cpu|cuda", "The device to compute on (default: auto, which is a GPU if there is one)."),
    (
        "backend=NAME",
        "The implementation of the kernels: auto, torch, numba or triton (default: auto, which is numba on a CPU "
        "and Triton on a GPU).",
    ),
    (
        "threads=N",
        "The number of CPU threads in each process (default: the usable cores, divided among the processes).",
    ),
)
COMPUTING = _keys(
    ("seed=N", "The seed of the random number generators (default: 0)."),
    (
        "deterministic=BOOL",
        "Whether runs on a GPU give bit-identical results, as runs on a CPU do. It is slower (default: false).",
    ),
    (
        "store=DIR",
        "A folder that keeps the extracted features for other runs to reuse (default: RUN/features for `ctxam "
        "train`, and a temporary folder for other commands).",
    ),
    (
        "cache=DIR",
        "The folder that caches decoding graphs, large language models and letter-to-sound models (default: "
        "$CTXAM_CACHE, or else $XDG_CACHE_HOME/ctxam, or else ~/.cache/ctxam).",
    ),
    ("commands=BOOL", "Whether to run the shell commands in a Kaldi wav.scp file (default: false)."),
)
RESOURCES = f"""
{HARDWARE}
{COMPUTING}
{ALLOW}

To use several processes, run `torchrun --nproc-per-node gpu -m ctxam ...` or `srun -n N ctxam ...`. The tasks of one
srun form one job, unless the environment has WORLD_SIZE=1. `--multirun KEY=A,B` runs one job for each value.
`--cfg job` shows every key's value and runs nothing. `--config-dir=DIR` adds your own options to the config groups.
"""

BEAM = (
    "The decoder's beam, in natural-log units of the language model. A wider beam is slower and makes fewer search "
    "errors"
)
MAX_ACTIVE = "The largest number of states that the decoder keeps active in a frame"
LATTICE_BEAM = "How far a hypothesis in a lattice may score below the best one, in the units of beam="
LM_WEIGHT = "The weight of the language model's scores relative to the acoustic scores"
SEARCH = _keys(
    ("beam=X", f"{BEAM} (default: 14, or 12 for a chain model)."),
    ("max_active=N", f"{MAX_ACTIVE} (default: 5000)."),
)

MODELS = "the model/ folder of a run, or the built-in `english` or `multilingual`"
ANY_MODEL = "the model/ folder of a run, the built-in `english` or `multilingual`, or an MFA zip with lexicon="
MODEL_CHOICE = (
    "(default: `multilingual` for a lexicon in IPA or a language other than English, and otherwise `english`)"
)
DATA = _keys(
    (
        "data=DIR",
        "The speech: a folder of audio with .txt, .lab or .TextGrid transcripts, a Kaldi data folder, a table, a "
        "manifest, or another supported layout (required).",
    ),
)
OUT = _keys(
    ("out=DIR", "The folder for the results. It must be new, empty, or an earlier output of this command (required).")
)
BACK_OFF = _keys(
    (
        "threshold=N",
        "Rebuild a back-off model from its stored counts, so that each context unit has at least N training "
        "occurrences, or each tree node N frames (default: use the model as it was saved).",
    ),
    (
        "hierarchy=NAME",
        "The phone classes to which a context backs off when threshold= rebuilds the model: arpabet, ipa, or a file "
        "of questions (default: none).",
    ),
)

ENCODING = _keys(
    (
        "encoding=NAME",
        "The text encoding of the lexicon files, such as cp1251 (default: the encoding is detected).",
    )
)
LEXICON = _keys(
    ("lexicon=FILE", "A pronunciation lexicon that replaces the model's lexicon (default: the model's lexicon).")
)
LANGUAGE = _keys(
    (
        "language=TAG",
        "The language of the transcripts, as a BCP 47 tag such as es or pt-BR. If this is not the model's language and "
        "no lexicon= is given, English words come from the built-in lexicon, and the words of any other language are "
        "pronounced by that language's rules. The tag und pronounces any language by its letters (default: the "
        "model's language).",
    ),
)
PRONUNCIATIONS = _keys(
    (
        "words=FILE",
        "A small lexicon whose entries are added to the main lexicon, or replace its entries for the same words "
        "(default: none).",
    ),
    ("stress=BOOL", "Whether English vowels keep their stress digits, as in AH0 (default: false)."),
    (
        "guess=BOOL",
        "Whether to guess the pronunciations of words that the lexicon lacks. If false, such words are aligned as "
        "garbage (default: true).",
    ),
    (
        "tiers=[A,B]",
        "The tiers of TextGrid and ELAN files that hold the transcripts (default: all tiers except notes, "
        "translations and ids).",
    ),
)
PRONOUNCING = f"{LANGUAGE}\n{LEXICON}\n{ENCODING}\n{PRONUNCIATIONS}"
ALIGNMENT_MODEL = _keys(("model=DIR", f"The acoustic model: {ANY_MODEL} {MODEL_CHOICE}."))

ALIGNING = _keys(
    (
        "adapt=BOOL",
        "Whether to adapt a mixture model to the recordings before aligning them, if they total at least 10 seconds "
        "(default: the model's own setting, which is true for `multilingual` and false for `english`).",
    ),
    ("refine=BOOL", "Whether to place boundaries more finely than the frame shift (default: the model's own setting)."),
    (
        "anchor=BOOL",
        "Whether a transcript may differ from the speech. The aligner then searches for the parts that match "
        "(default: only in recordings that are over a minute long or fit badly).",
    ),
    (
        "beam=X",
        "The alignment beam, in log-likelihood. An utterance with no path is tried again with 4 and then 16 times "
        "the beam (default: 400).",
    ),
    (
        "formats=[A,B]",
        "The output formats. textgrid, ctm, json, csv, srt, vtt and eaf write alignments. kaldi, lhotse, clips and "
        "durations write data sets of segments to train on (default: [textgrid,ctm]).",
    ),
    (
        "min_score=X",
        "The lowest score, from 0 to 1, of a word that is kept in a data set's segments. The score is derived from "
        "the word's confidence and acoustic fit. A higher value keeps less speech, with fewer wrong words (default: "
        "0.5).",
    ),
    (
        "min_seconds=X",
        "The minimum length in seconds of a data set's segment that is cut from an utterance, at a pause or beside a "
        "dropped word. An utterance that is kept whole may be shorter (default: 0.5).",
    ),
    ("max_seconds=X", "The maximum length in seconds of a data set's segment (default: 15)."),
    (
        "clock=NAME",
        "Whether CTM files give names and times by `utterance` or by `recording`. The other alignment formats "
        "always go by recording (default: utterance).",
    ),
    ("states=BOOL", "Whether to write states.txt too, which gives the tied state of each frame (default: false)."),
    (
        "picture=ID",
        "The id of an utterance whose boundaries are drawn on its spectrogram, in picture.png (default: no picture).",
    ),
)

TRAIN = _keys(
    (
        "out=RUN",
        "The run's folder, which gets model/, stages/, report.html, metrics.json and a log. Repeating the command "
        "resumes the run (required).",
    ),
    (
        "corpus=NAME",
        "The corpus: a named public corpus, `custom` for your own data, or the synthetic `demo` (default: demo).",
    ),
    ("corpus.root=DIR", "The folder of a named public corpus (required for such a corpus)."),
    (
        "corpus.download=BOOL",
        "Whether to download a named public corpus into corpus.root. TIMIT cannot be downloaded (default: false).",
    ),
    ("corpus.train=DIR", "The transcribed training speech of corpus=custom (required for that corpus)."),
    (
        "corpus.dev=DIR",
        "The development set of corpus=custom, on which the decoding weights are tuned (default: some training "
        "utterances are held out).",
    ),
    ("corpus.test=DIR", "The test set of corpus=custom, which is only decoded (default: none)."),
    (
        "corpus.lexicon=FILE",
        "The pronunciation lexicon of corpus=custom (default: the rules of corpus.language, or else the letters are "
        "the phones).",
    ),
    (
        "corpus.lm=FILE",
        "The ARPA language model of corpus=custom (default: a trigram estimated from the training text).",
    ),
    ("corpus.language=TAG", "The language of corpus=custom, as a BCP 47 tag such as es (default: none)."),
    (
        "corpus.corrected=DIR",
        "Corrected TextGrids for corpus=custom, named after the recordings. Training keeps their phone boundaries "
        "(default: none).",
    ),
    (
        "corpus.tiers=[A,B]",
        "The tiers of TextGrid and ELAN files that hold the transcripts of corpus=custom (default: all tiers except "
        "notes, translations and ids).",
    ),
    ("features=NAME", "The feature extractor (default: the experiment's extractor, which is usually mfcc)."),
    (
        "experiment=NAME",
        "The list of training stages (default: triphone). On five hours of speech, the most accurate experiments "
        "for their CPU time are sat (2 core-minutes), chain_quick (30), chain (80) and pretrained (35, with a "
        "download of Whisper).",
    ),
    (
        "stages.NAME.KEY=VALUE",
        "Set one key of a stage, as in stages.triphone.tying.leaves=3000. `--cfg job` shows all the keys with their "
        "defaults.",
    ),
    ("stage@stages.NAME=OPTION", "Replace a whole stage by an option of the config group `stage`."),
    (
        "GROUP@stages.NAME.GROUP=OPTION",
        "Replace one part of a stage by an option of a config group, as in tying@stages.sat.tying=two_step.",
    ),
    ("init=MODEL", "A trained model from which training continues, in place of the flat start (default: none)."),
    (
        "evaluate=BOOL",
        "Whether to decode the development and test sets after training (default: true, except for "
        "experiment=aligner on a corpus with no language model).",
    ),
    ("tensorboard=BOOL", "Whether to write TensorBoard logs into RUN/tensorboard (default: false)."),
    ("lattice_beam=X", f"{LATTICE_BEAM}. The decoding weights are tuned on these lattices (default: 6)."),
)
ADAPT = _keys(
    ("out=MODEL", "The folder for the adapted model. The log and the word lists go to MODEL.training (required)."),
    (
        "corrected=DIR",
        "TextGrids that you have corrected, named after the recordings. The model learns their boundaries (default: "
        "none).",
    ),
    ("model=DIR", f"The model to adapt: {ANY_MODEL} {MODEL_CHOICE}."),
)
DECODE = _keys(
    ("model=DIR", f"The acoustic model: {ANY_MODEL} (required)."),
    (
        "lm=FILE",
        "The ARPA language model, plain or compressed. A large one is indexed and pruned on first use (required).",
    ),
    ("lm_weight=X", f"{LM_WEIGHT} (default: the value that was tuned in training)."),
    (
        "word_penalty=X",
        "The cost of each word, in natural-log units. A higher value gives fewer words (default: the value that was "
        "tuned in training).",
    ),
    (
        "nbest=N",
        "Write the N best hypotheses of each utterance to nbest.txt, with their acoustic and language-model scores "
        "(default: no list).",
    ),
    ("times=BOOL", "Whether to write words.ctm too, with the times and confidences of the words (default: false)."),
    ("rescore=FILE", "A second ARPA language model, with which the lattices are rescored (default: none)."),
    (
        "lattice_beam=X",
        f"{LATTICE_BEAM}. It is accepted only with nbest=, times= or rescore=, a large lm=, or a model whose contexts "
        "are wider than triphones (default: 6).",
    ),
)
PHONES = _keys(
    ("model=DIR", f"The acoustic model: {MODELS} (required)."),
    (
        "bigram=FILE",
        "A CTM file from which the phone bigram is estimated, such as the phones.ctm that `ctxam align` writes for "
        "the training data (required).",
    ),
    (
        "ref=FILE",
        "A CTM file with the true phones of data=, against which the accuracy is measured (default: no scoring).",
    ),
    (
        "fold=timit39|FILE",
        "Merge phones into classes before scoring, by TIMIT's 39 classes or by a file of `PHONE CLASS` lines "
        "(default: no merging).",
    ),
    ("lm_weight=X", f"{LM_WEIGHT} (default: 8)."),
    ("word_penalty=X", "The cost of each recognised phone, in natural-log units (default: 0)."),
    ("beam=X", f"{BEAM} (default: 8)."),
    ("max_active=N", f"{MAX_ACTIVE} (default: 1000)."),
)
CHECK = _keys(("out=DIR", "The folder that `ctxam align` would write. `ctxam check` does not create it (optional)."))
SCORE = _keys(
    ("ref=PATH", "The reference: a file of `ID word word...` lines, or a folder of alignments (required)."),
    ("hyp=PATH", "The output of the system to score, in the same form as ref= (required)."),
    (
        "other=PATH",
        "The output of a second system. Its transcripts are compared with hyp= by a paired bootstrap and McNemar's "
        "test (default: none).",
    ),
)
VIEW = _keys(
    ("alignments=DIR", "The output folder of `ctxam align` (required)."),
    ("out=FILE.html", "The HTML page to write (default: view.html in the folder of alignments=)."),
)
SHIFTS = _keys(
    ("hyp=DIR", "The alignments that the model produced (required)."),
    ("ref=DIR", "Your corrected copies of the alignments, with the same relative paths as in hyp= (required)."),
    ("model=DIR", f"The model that produced hyp=: {MODELS} (default: english)."),
    ("out=DIR", "The folder for the new model, which has the fitted boundary shifts (required)."),
)
IMPORT = _keys(
    (
        "source=PATH",
        "The model to convert: an MFA zip or folder, or a Kaldi folder with final.mdl, tree and phones.txt (required).",
    ),
    ("out=DIR", "The folder for the converted model (required)."),
    (
        "adapt=BOOL",
        "Whether the converted model adapts to each speaker, which needs a final.alimdl (default: a Kaldi model with "
        "that file adapts, and an MFA model does not, as in MFA 3.3's `mfa align`).",
    ),
    ("lexicon=FILE", "The pronunciation dictionary that belongs to the model (required)."),
)
EXPORT = _keys(
    ("model=DIR", "The Gaussian mixture model to export, such as the model/ folder of a run (required)."),
    (
        "data=DIR",
        "Transcribed speech to align. The alignments go to ali.ark, and the features to feats.ark (default: only "
        "the model is exported).",
    ),
)
REPORT = _keys(
    (
        "runs=[RUN,RUN]",
        "The output folders of `ctxam train` or `ctxam decode` to compare. The first is the baseline (required).",
    ),
    ("out=FILE.html", "The HTML page to write (required)."),
)
TYING = _keys(
    ("model=DIR", f"The acoustic model: {MODELS} (required)."),
    ("phone=AE", "Print the decision trees of this centre phone (default: none)."),
    ('context="K AE T"', "Print the numbers of the tied states of the middle phone in this context (default: none)."),
    (
        "position=NAME",
        "The position in the word of the middle phone of context=: begin, inside, end or alone (default: inside).",
    ),
    (
        "rank=[AE,EH]",
        "Rank the trees' questions by their likelihood gain, for these centre phones only (default: all phones).",
    ),
    ("state=N", "Rank the trees' questions for this HMM state only, counted from 1 (default: all states)."),
    (
        "out=DIR",
        "A folder for the table of tied states, tying.tsv, and for any trees in HTK's format, trees.htk (default: "
        "nothing is written).",
    ),
)

COMMANDS = {
    "train": f"""\
ctxam train: train a model, then decode the development and test sets

{TRAIN}
{SEARCH}
{RESOURCES}""",
    "align": f"""\
ctxam align: find the start and end time of each word and phone

By default, the command writes words.ctm, phones.ctm, doubtful.txt and a TextGrid for each recording.

{DATA}
{OUT}
{ALIGNMENT_MODEL}
{PRONOUNCING}

{ALIGNING}
{BACK_OFF}
{RESOURCES}""",
    "adapt": f"""\
ctxam adapt: adapt a model to your own transcribed recordings

{DATA}
{ADAPT}
{PRONOUNCING}
{RESOURCES}""",
    "decode": f"""\
ctxam decode: recognise the words in speech, and write hyp.txt and metrics.json

{DATA}
{OUT}
{DECODE}
{SEARCH}
{LEXICON}
{ENCODING}
{BACK_OFF}
{RESOURCES}""",
    "phones": f"""\
ctxam phones: recognise phones with a phone bigram, and write hyp.txt and metrics.json

{DATA}
{OUT}
{PHONES}
{BACK_OFF}
{RESOURCES}""",
    "check": f"""\
ctxam check: preview `ctxam align`, and print the data's size, unknown words, rare phones and problems

{DATA}
{ALIGNMENT_MODEL}
{PRONOUNCING}

`ctxam check` aligns nothing and writes nothing. It accepts the other keys of `ctxam align` so that you can try the
same command line first. The entries below say what those keys do in `ctxam align`.

{CHECK}
{ALIGNING}
{BACK_OFF}
{HARDWARE}
{COMPUTING}
{ALLOW}
""",
    "score": f"""\
ctxam score: print the word error rate, ignoring case and punctuation

{SCORE}

Given folders of alignments, the command prints the errors of the word and phone boundaries instead. Each folder holds
TextGrids, or words.ctm and phones.ctm, or TIMIT's label files.
""",
    "view": f"""\
ctxam view: write an HTML page on which to check alignments by ear

{VIEW}
""",
    "shifts": f"""\
ctxam shifts: fit a model's boundaries to your own conventions, from a few files that you have corrected

{SHIFTS}
{ALLOW}
""",
    "import": f"""\
ctxam import: convert a Gaussian mixture model of the Montreal Forced Aligner (MFA) or of Kaldi

{IMPORT}
{ENCODING}
""",
    "export": f"""\
ctxam export: write a Gaussian mixture model and its tree in Kaldi's formats

{EXPORT}
{OUT}
{RESOURCES}""",
    "report": f"""\
ctxam report: compare runs on one self-contained HTML page

{REPORT}
""",
    "doctor": f"""\
ctxam doctor: print the versions and devices, and check and time the kernels

With several processes, the command also checks and times a sum over the ranks.

{HARDWARE}
""",
    "tying": f"""\
ctxam tying: inspect the tied states of a model

Given only model=, the command prints the trees' questions with the largest likelihood gains.

{TYING}
{ALLOW}
""",
}
