"""Prove and time ctxam's GPU path on one GPU, in under eight minutes and with no network.

Each step has a time limit, and a failure does not stop the others. The result is a JSON file and a table. The exit
status is 1 if any step fails. `scripts/gpu_pack` makes the two folders.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.gpu_check.plan import CPU_MODE_FACTOR, PHASES, ROOT, SPEECH_PARTS, STEPS, TOTAL_SECONDS, Setting, Step

INSTALL_SECONDS = 60
PASSING = "passed", "skipped"


class Check:
    """Runs steps in processes of their own, and rewrites the JSON file `out` after each."""

    def __init__(self, setting: Setting, out: Path, chosen: list[str]) -> None:
        self.setting = setting
        self.out = out
        self.factor = 1 if setting.on_gpu else CPU_MODE_FACTOR
        self.started = time.monotonic()
        self.deadline = self.started + TOTAL_SECONDS * self.factor
        self.results: dict[str, dict[str, Any]] = {name: {"status": "not run"} for name in STEPS if name in chosen}
        paths = [setting.work / "packages", ROOT, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "CTXAM_CACHE": str(setting.work / "cache"),
            "TRITON_INTERPRET": "0" if setting.on_gpu else "1",
            "OMP_WAIT_POLICY": "PASSIVE",
            "WORLD_SIZE": "1",
        }
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every step would compile the packages again
        if not setting.on_gpu:
            self.environment["CUDA_VISIBLE_DEVICES"] = ""

    def _process(self, arguments: list[object], seconds: float) -> dict[str, Any]:
        """Run Python with `arguments`. At the time limit, end it together with whatever it has started."""
        started = time.monotonic()
        if started >= self.deadline:
            return {"status": "not run", "error": "The check as a whole ran out of time, or was interrupted."}
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            command = [sys.executable, *map(str, arguments)]
            process = subprocess.Popen(command, env=self.environment, stdout=log, stderr=log, start_new_session=True)
            while process.poll() is None and time.monotonic() < min(started + seconds * self.factor, self.deadline):
                time.sleep(0.05)
            status = {None: "timed out", 0: "passed"}.get(process.returncode, "failed")
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            log.seek(0)
            output = log.read()[-4000:].strip()
        result = {"status": status, "seconds": round(time.monotonic() - started, 1)}
        if status == "passed":
            return result
        cause = "It was ended at its time limit." if status == "timed out" else output.rpartition("\n")[2]
        return result | {"error": cause or f"It ended with status {process.returncode}.", "output": output}

    def interrupt(self, *_: object) -> None:
        """End the steps that are running and start no more, so that the results so far are still written."""
        self.deadline = 0.0

    def install(self, wheels: Path) -> None:
        """Install into the work folder, so that the machine's own Python is not changed."""
        options = "--no-index", "--no-deps", "--no-compile", "--quiet", "--target", self.setting.work / "packages"
        result = self._process(["-m", "pip", "install", *options, *sorted(wheels.glob("*.whl"))], INSTALL_SECONDS)
        self.results = {"installing the wheels": result} | self.results

    def run_step(self, step: Step) -> None:
        figures = self.setting.work / f"{step.name}.json"
        figures.unlink(missing_ok=True)  # an earlier run's, in the same work folder
        result = self._process(["-m", "benchmarks.gpu_check.step", step.name, figures, *self.setting], step.seconds)
        with suppress(OSError, ValueError):  # a step that crashed or hung has left what it had measured
            result["figures"] = json.loads(figures.read_text())
        if reason := result.get("figures", {}).pop("skipped", None):
            result |= {"status": "skipped", "error": reason}
        self.results[step.name] = result
        print(f"{step.name}: {result['status']}", file=sys.stderr, flush=True)

    def run(self) -> None:
        def run_lane(lane: list[Step]) -> None:
            for step in (step for step in lane if step.name in self.results):
                self.run_step(step)
                self.write()

        cores = len(os.sched_getaffinity(0))
        for phase in PHASES:
            with ThreadPoolExecutor(cores) as pool:
                list(pool.map(run_lane, phase))

    @property
    def passed(self) -> bool:
        return all(result["status"] in PASSING for result in self.results.values())

    def write(self) -> None:
        mode = "GPU" if self.setting.on_gpu else "CPU, in Triton's interpreter"
        summary = {"mode": mode, "passed": self.passed, "seconds": round(time.monotonic() - self.started, 1)}
        with tempfile.NamedTemporaryFile("w", dir=self.out.parent, delete=False) as file:
            json.dump(summary | {"steps": self.results}, file, indent=1)
        os.chmod(file.name, 0o644)
        os.replace(file.name, self.out)

    def table(self) -> str:
        lines = [f"{'Step':36}{'Status':11}Seconds"]
        for name, result in self.results.items():
            lines.append(f"{name:36}{result['status']:11}{result.get('seconds', ''):>7}")
            lines += [f"    {what}: {value}" for what, value in result.get("figures", {}).items()]
            lines += [f"    {result['error'][:300]}"] if "error" in result else []
        return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gpu_check", description=__doc__)
    parser.add_argument("--speech", type=Path, required=True, help="has train/, dev/, lexicon.txt and trigram.arpa.gz")
    parser.add_argument("--wheels", type=Path, help="the dependencies that this Python lacks; by default, none")
    parser.add_argument("--out", type=Path, default=ROOT / "runs" / "gpu_check.json", help="the JSON file")
    parser.add_argument("--cpu", action="store_true", help="run the same steps small, in Triton's interpreter")
    parser.add_argument("--only", nargs="+", choices=STEPS, default=list(STEPS), metavar="STEP", help="steps by name")
    parser.add_argument("--work", type=Path, help="keeps the models and the features, for a later run with --only")
    given = parser.parse_args()
    for name in SPEECH_PARTS:
        if not (given.speech / name).exists():
            parser.error(f"{given.speech / name} is missing. Give --speech a folder that scripts/gpu_pack made.")
    if given.wheels and not any(given.wheels.glob("*.whl")):
        parser.error(f"{given.wheels} has no wheels. Give --wheels a folder that scripts/gpu_pack made.")
    given.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        work = (given.work or Path(scratch)).absolute()
        work.mkdir(parents=True, exist_ok=True)
        check = Check(Setting(given.speech.absolute(), work, not given.cpu), given.out, given.only)
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, check.interrupt)
        if given.wheels:
            check.install(given.wheels)
        check.run()
    print(check.table())
    print(f"{'Passed' if check.passed else 'FAILED'}. The figures are in {given.out}.")
    sys.exit(not check.passed)


if __name__ == "__main__":
    main()
