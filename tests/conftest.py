import os
import tempfile

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # as the commands do; it must precede torch
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, which slows the other worker

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles ctxam again

from llvmlite.binding import get_host_cpu_features

# No result may depend on the host's instruction set. With AVX-512, `precision=auto` could mean bfloat16.
if get_host_cpu_features().get("avx512f"):
    os.environ["ATEN_CPU_CAPABILITY"] = "avx2"

import torch

# Both must be set before Triton and ctxam read them.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
CACHE = tempfile.TemporaryDirectory()
os.environ["CTXAM_CACHE"] = CACHE.name

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from interpreter import mend_interpreter
from support import BACKENDS, HAS_TRITON, SMALL, run_ctxam

from ctxam.kernels.select import select_backend

if HAS_TRITON:
    mend_interpreter()
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=BACKENDS, ids="-".join)
def target(request):
    """The name of a back end, and its device."""
    name, device = request.param
    assert select_backend(name, torch.device(device)).name == name  # a fallback must not pass for the real thing
    return name, torch.device(device)


# These would take `scripts/test` past eight minutes. CI runs them afterwards, by `scripts/test -m thorough`.
THOROUGH = {
    "test_a_gradient_stage_resumes_exactly_and_runs_on_two_ranks[mmi]",
    "test_submitit_runs_a_job_of_two_tasks_and_goes_on_after_slurm_s_signal",
    "test_a_run_goes_on_with_more_ranks_than_speakers_and_decodes_like_one",
    "test_ranks_that_share_a_card_and_differ_in_their_sums_still_agree",
    "test_matches_hmmlearn[triton-cpu]",
    "test_scoring_inside_the_search_equals_scoring_before_it[triton-cpu-False]",
    "test_a_network_trains_with_no_gaussian_mixture[True]",
    "test_jobs_share_their_stages_and_are_compared",
    "test_the_commands_run[hybrids.md]",
    "test_the_best_experiment_blends_a_network_with_its_gaussians",
    "test_the_durations_example_covers_the_recording",
    "test_align_and_decode_are_sharded[decode-hyp.txt]",
    "test_no_tensor_is_made_on_the_default_device",
    "test_a_whole_run_on_another_back_end_matches_numba[triton]",
    "test_an_unpruned_em_step_never_lowers_the_likelihood[triton-cpu]",
    "test_lattices_and_their_states_are_the_cpu_s_even_when_memory_must_grow",
    "test_a_gradient_stage_resumes_exactly_and_runs_on_two_ranks[network]",
    "test_a_network_trains_with_no_gaussian_mixture[False]",
    "test_hybrid_units_each_start_from_the_one_before",
    "test_a_rank_may_have_no_data",
    "test_optuna_minimises_the_development_error",
    "test_the_encoder_example_learns",
    "test_the_tied_encoder_example_learns_the_demo",
    "test_the_example_trains_an_encoder_and_decodes",
    "test_eight_ranks_on_two_nodes_give_the_one_rank_model",
    "test_a_conformer_trains_on_two_ranks_and_is_fine_tuned_on_other_speech",
    "test_an4_reaches_its_error_rate_and_aligns_exactly",
    "test_a_killed_run_ends_with_the_same_model",
    "test_no_sequence_of_commands_loses_work_or_leaves_another_model_s_results[1]",
    "test_the_doctor_checks_kernels_and_ranks_and_reports_a_fault",
    "test_the_method_removes_at_least_a_tenth_of_the_errors[network]",
    "test_a_script_s_code_has_the_same_checksums_in_every_process",
    "test_a_flat_start_needs_no_short_recording",
    "test_both_run_on_two_ranks",
    "test_it_learns_resumes_aligns_and_decodes[factored]",
    "test_each_kind_of_stage_gives_the_cpu_s_model[two_step]",
    "test_each_kind_of_stage_gives_the_cpu_s_model[full_sum]",
    "test_each_kind_of_stage_gives_the_cpu_s_model[mce]",
    "test_the_commands_run[clusters.md]",
    "test_only_deterministic_runs_have_the_same_bits",
    "test_a_conformer_resumes_within_an_epoch[null-1]",
}


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in THOROUGH:
            item.add_marker(pytest.mark.thorough)
        interpreted = "triton-cpu" in item.name
        if (
            interpreted
            or item.get_closest_marker("thorough")
            or any(name.endswith("run") for name in item.fixturenames)
        ):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """Trains a run with that name, once for all of pytest's workers."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def train(name, *overrides):
        out = shared / name / "run"
        with FileLock(shared / f"{name}.lock"):
            if not (out / "report.html").exists():
                run_ctxam("train", *overrides, f"out={out}")
        return out

    return train


@pytest.fixture(scope="session")
def run(trained):
    """A finished triphone run on the demo corpus."""
    return trained("trained", "threads=2")


@pytest.fixture(scope="session")
def adapted_run(trained):
    return trained("adapted", "experiment=sat", "deterministic=true", *SMALL)  # a test compares its bits, on a GPU too


@pytest.fixture(scope="session")
def back_off_run(trained):
    return trained("back_off", "experiment=agglomeration", *SMALL)
