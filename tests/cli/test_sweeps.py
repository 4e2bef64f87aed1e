import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from support import ROOT, STORED, metrics, model_of, refused, run_ctxam

import ctxam
from ctxam.experiment import checkpoints
from ctxam.experiment.sharing import SharedStages
from ctxam.training.state import Record

T = "stages.triphone."
QUICK = (
    "corpus.speakers=3",
    "corpus.utterances=8",
    "stages.monophone.iterations=4",
    "stages.monophone.soft_iterations=3",
)
QUICK += T + "iterations=1", T + "min_leaf_frames=10"


@pytest.mark.slow
def test_jobs_share_their_stages_and_are_compared(tmp_path):
    sweep = tmp_path / "sweep"
    printed = run_ctxam("train", *QUICK, T + "leaves=60,70,0,65", "--multirun", f"out={sweep}", status=2)
    assert (printed.count("monophone 1/4"), printed.count("triphone 1/1")) == (1, 3)
    assert f"{T}leaves=70" in printed
    assert not (sweep / "0/features").exists()
    rows = [line.split("\t") for line in (sweep / "sweep.tsv").read_text().splitlines()]
    assert [row[:2] for row in rows[1:]] == [
        [job, f"{T}leaves={size}"] for job, size in zip("0123", (60, 70, 0, 65), strict=True)
    ]
    assert float(rows[2][rows[0].index("dev WER")]) == metrics(sweep / "1")["wer"]["dev"]
    assert rows[3][-1] == "failed"
    assert f"3: {T}leaves=65" in (sweep / "report.html").read_text()
    run_ctxam("train", *QUICK, T + "leaves=70", f"out={tmp_path / 'alone'}")
    assert model_of(sweep / "1") == model_of(tmp_path / "alone")

    run_ctxam("train", *QUICK, T + "leaves=70,60", "--multirun", f"out={sweep}")
    assert len((sweep / "sweep.tsv").read_text().splitlines()) == 3
    assert model_of(sweep / "0") == model_of(tmp_path / "alone")


def test_jobs_that_run_at_once_train_a_stage_once_even_if_the_first_fails(tmp_path):
    shared, attempts = SharedStages(tmp_path / "shared"), []

    def job(number):
        own = tmp_path / str(number)
        with shared.stage("key", own):
            if not checkpoints.is_finished(own, "key"):
                attempts.append(number)
                if len(attempts) == 1:
                    raise OSError
                checkpoints.store(own, Record("key"), ctxam.load_model(STORED / "1-list"), {}, finished=True)
        return model_of(own)

    with ThreadPoolExecutor(5) as pool:
        futures = [pool.submit(job, number) for number in range(5)]
    models = [future.result() for future in futures if not future.exception()]
    assert (len(attempts), len(models), len(set(models))) == (2, 4, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the sweeper's own
def test_optuna_minimises_the_development_error(tmp_path):
    search = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1"
    run_ctxam("train", *QUICK, "stages.monophone.deltas=choice(0,2)", *search, "--multirun", f"out={tmp_path}")
    rates = [metrics(tmp_path / job)["wer"]["dev"] for job in "01"]
    assert yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"] == min(rates) < max(rates)


def test_the_config_is_shown_with_every_default(tmp_path, monkeypatch):
    shown = yaml.safe_load(run_ctxam("train", "experiment=hybrid", "stages.sat.leaves=9", "--cfg", "job"))
    assert (shown["out"], shown["max_active"], shown["features"]["cepstra"], shown["corpus"]["speakers"]) == (
        "???",
        5000,
        13,
        12,
    )
    assert (shown["stages"]["sat"]["tying"]["leaves"], shown["stages"]["sat"]["tying"]["min_leaf_frames"]) == (9, 100)
    assert shown["stages"]["hybrid"]["network"]["width"] == 320
    monkeypatch.chdir(ROOT / "examples/own_stage")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    own = yaml.safe_load(run_ctxam("train", "-cd", ".", "+stage@stages.wide=widen", "-c", "job", "-p", "stages.wide"))
    assert (own["factor"], own["iterations"]) == (1.2, 1)
    assert "no key stages.absent" in refused("train", "--cfg=job", "--package=stages.absent")


def test_the_manuals_own_experiment_is_found(tmp_path):
    (tmp_path / "experiment").mkdir()
    manual = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    (tmp_path / "experiment/large.yaml").write_text(manual.split("```yaml\n")[1].split("```")[0])
    shown = yaml.safe_load(run_ctxam("train", f"--config-dir={tmp_path}", "experiment=large", "--cfg", "job"))
    assert (list(shown["stages"]), shown["stages"]["sat"]["tying"]["leaves"]) == (
        ["monophone", "triphone", "lda_mllt", "sat"],
        4000,
    )


def test_the_help_lists_the_options_of_each_group():
    printed = run_ctxam("train", "--help")
    assert [path for path in ROOT.glob("configs/*/*.yaml") if f" {path.stem}" not in printed] == []
