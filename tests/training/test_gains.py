"""Each method must make clearly fewer errors than the model that it starts from, on speech that is hard enough."""

import pytest
from filelock import FileLock
from hard_speech import write_hard_speech
from support import metrics

pytestmark = pytest.mark.slow
NETWORK = "network.width=64 network.bottleneck=32 network.steps=[3,3] network.noise=0 iterations=6 batch_frames=200"
# By name: the model to start from, the kind of stage, and its keys. The flat start makes about 16 % errors.
METHODS = {
    **{
        kind: ("flat", kind, "")
        for kind in ("reestimate", "two_step", "generalised", "complete_link", "untied", "count")
    },
    "tree": ("reestimate", "tree", ""),
    "back_off": ("flat", "combine", "form=dropping"),
    "agglomeration": ("flat", "units", "+stage@stages.next=agglomerate"),
    "interpolation": ("flat", "units", "+stage@stages.next=interpolate"),
    "lda_mllt": ("flat", "lda_mllt", "splice=2 dimension=26"),
    "sat": ("tree", "sat", ""),
    "mce": ("tree", "mce", ""),
    "mmi": ("flat", "mmi", ""),
    **{kind: ("reestimate", kind, f"{NETWORK} optimiser.lr=0.01") for kind in ("network", "factored", "chain")},
}
THOROUGH = "factored", "chain", "generalised", "interpolation", "mmi"


@pytest.fixture(scope="module")
def result_of(trained, run):
    folder = run.parent.parent / "hard_speech"
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "lm.arpa").exists():
            write_hard_speech(folder)
    files = {"train": "train", "dev": "dev", "lexicon": "lexicon.txt", "lm": "lm.arpa"}
    corpus = (
        "corpus=custom",
        *(f"corpus.{key}={folder / name}" for key, name in files.items()),
        f"store={folder / 'store'}",
    )

    def result(name):
        if name == "flat":
            return trained("hard_flat", *corpus, "~stages.triphone")
        start, kind, keys = METHODS[name]
        overrides = (key if key[0] == "+" else f"stages.triphone.{key}" for key in keys.split())
        return trained(
            f"hard_{name}", *corpus, f"init={result(start) / 'model'}", f"stage@stages.triphone={kind}", *overrides
        )

    return result


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.thorough] * (name in THOROUGH)) for name in METHODS]
)
def test_the_method_removes_at_least_a_tenth_of_the_errors(result_of, name):
    before, after = (metrics(result_of(one))["wer"]["dev"] for one in (METHODS[name][0], name))
    assert before > 5 and after < 0.9 * before
