"""The entry point of the `ctxam` command. Slow imports are delayed until the command line has been accepted."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

from ctxam.cli.compiling import compiling_ahead
from ctxam.cli.help import COMMANDS, OVERVIEW, choices
from ctxam.cli.pipes import ignoring_closed_pipes
from ctxam.runtime import slurm
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.files import claim
from ctxam.runtime.memory import collection_paused

USAGE_ERROR, INTERRUPTED = 2, 130
# These short Hydra flags are expanded to their long forms, because argparse would otherwise read them as -c.
LONG_FLAGS = {"-cd": "--config-dir", "-cn": "--config-name", "-cp": "--config-path"}
PER_RANK_KEYS = {"device", "threads", "cache"}  # the config keys whose values may differ between the ranks of a job


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Exit with a message and no traceback after bad input, an operating-system error or an interrupt."""
    try:
        yield
    except CtxamError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(USAGE_ERROR)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}. Fix that, and run the same command to go on.", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to go on.", file=sys.stderr)
        sys.exit(INTERRUPTED)


@contextmanager
def _importing() -> Iterator[None]:
    """Import with garbage collection paused, and then exempt the imported objects from later collections.

    Torch and numba create a million long-lived objects, and scanning them would take a second at each start.
    """
    first = "torch" not in sys.modules
    with collection_paused():
        yield
        if first:
            gc.freeze()
            gc.set_threshold(20_000)  # collect rarely, since lexicons and language models are long-lived too


def _job_settings(config: Any, command: str) -> dict[str, str]:
    """Return the command, working directory and config values on which all the ranks of a job must agree.

    Config values are keyed by dotted path. Their interpolations are resolved, because a value may name an environment
    variable that differs between ranks.
    """
    from omegaconf import OmegaConf

    def leaves(name: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, child in value.items():
                yield from leaves(f"{name}.{key}" if name else key, child)
        elif name not in PER_RANK_KEYS:
            yield name, str(value)

    keys = dict(leaves("", OmegaConf.to_container(config, resolve=True)))
    return {"the command": command, "the working directory": os.getcwd(), **keys}


def run_job(config: Any) -> float | None:
    """Run one job of the command that Hydra was started for. A Hydra launcher may call this in another process."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from ctxam.cli.sweeps import noting_job, sweeping
    from ctxam.runtime.progress import warnings_on_terminal

    hydra = HydraConfig.get()
    # In a sweep the error goes through Hydra, which names the job and lets the others run.
    with noting_job() if sweeping() else _plain_errors():
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise CtxamError(f"Add {' and '.join(f'{key}=...' for key in missing)} to the command.")
        with _importing():
            command = import_module(f"ctxam.cli.{hydra.job.name}")
        shared = (
            slurm.sharing_settings(_job_settings(config, hydra.job.name)) if slurm.step_to_join() else nullcontext()
        )
        with shared, warnings_on_terminal():
            return command.run(config)


def _explain(error: Exception, command: str) -> str:
    """Return the message of a Hydra error, without Hydra's advice for developers."""
    from ctxam.cli.schema import SCHEMAS

    text = str(error).split("Config search path")[0].strip()
    if "To append to your config" in text:
        key = text.split("'")[1]
        names = [field.name for field in fields(SCHEMAS[command])] + ["experiment"] * (command == "train")
        return f"There is no key {key}. {suggest(key, names)}"
    cause = str(error.__cause__).splitlines()[0] if error.__cause__ and text.startswith("Error merging") else ""
    return "\n".join(line for line in (*text.splitlines(), cause) if line.strip() and not line.startswith("See https"))


def _shown_config(flags: list[str]) -> argparse.Namespace:
    """Parse Hydra's `--cfg`, `--package` and `--resolve` flags, and put the remaining `flags` in `other_flags`.

    ctxam prints the config itself, because Hydra would omit the keys that are left at their defaults.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--cfg", "-c")
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")
    shown, others = parser.parse_known_args([LONG_FLAGS.get(flag, flag) for flag in flags])
    shown.other_flags = others
    return shown


@contextmanager
def _sweep(out: Path, command: str) -> Iterator[None]:
    from ctxam.cli.sweeps import comparing_jobs

    with claim(out, f"{command} --multirun"), comparing_jobs(out):
        yield


def _launch(command: str, arguments: list[str]) -> None:
    import hydra
    from hydra.core.config_store import ConfigStore
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from ctxam.cli.schema import SCHEMAS
    from ctxam.experiment.overrides import translate
    from ctxam.experiment.released_groups import composing

    ConfigStore.instance().store(name=f"{command}_keys", node=SCHEMAS[command])
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    outs = [argument[len("out=") :] for argument in arguments if argument.startswith("out=")]
    require(outs or not sweeping, "A sweep needs out=DIR, which gets one numbered folder per job.")
    if sweeping and (step := slurm.step_to_join()):
        raise CtxamError(
            f"srun started {step.tasks} tasks, and each would run the whole sweep. Start --multirun without srun, and "
            f"add hydra/launcher=slurm to give each of its jobs several ranks. {slurm.SEPARATE_RUNS}"
        )
    # Hydra's parser wants its flags apart from the overrides.
    flags = [argument for argument in arguments if argument[:1] == "-" or not ("=" in argument or argument[:1] == "~")]
    types = {field.name: field.type for field in fields(SCHEMAS[command])}
    overrides = [translate(argument, sweeping, types) for argument in arguments if argument not in flags]
    require(
        not flags or flags[0].startswith("-"), f'"{flags and flags[0]}" is not KEY=VALUE. See `ctxam {command} --help`.'
    )
    task: Callable[[Any], object] = run_job
    if (shown := _shown_config(flags)).cfg == "job":
        require(not sweeping, "--cfg shows one job's config, not a sweep's. Remove --multirun.")
        flags = shown.other_flags

        def task(config: Any) -> None:
            import_module("ctxam.cli.defaults").show(config, command, shown.package, shown.resolve)

    sys.argv = [sys.argv[0], *flags, *overrides, f"hydra.job.name={command}"]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise its errors instead of printing them
    try:
        with _sweep(Path(outs[-1]).expanduser(), command) if sweeping else nullcontext():
            composing(lambda folder: hydra.main(str(folder), command, version_base="1.3")(task)())
    except (HydraException, OmegaConfBaseException) as error:
        raise CtxamError(_explain(error, command)) from None


def main() -> None:
    """Run the `ctxam` command that `sys.argv` names."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack a phone's symbol
    with ignoring_closed_pipes():
        _run()


def _run() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command == "--version":
        print(import_module("importlib.metadata").version("ctxam"))
        return
    if command == "help" or {"-h", "--help"} & {command, *arguments}:
        print(COMMANDS.get(command, OVERVIEW), end="")
        print(choices() if command == "train" else "", end="")
        return
    # Spinning OpenMP threads would take cores from the kernels' own threads.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    with _plain_errors():
        require(command in COMMANDS, f'There is no command "{command}". {suggest(command, COMMANDS)}')
        with compiling_ahead(command, arguments):
            _launch(command, arguments)
