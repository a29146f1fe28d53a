"""Jobs in processes of their own, so that a crash or a hang costs one result, and their record.

Nothing here starts JAX, which would hold the device's memory.
"""

import json
import os
import re
import select
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

from jaxregimes.runtime.limits import core_count

ROOT = Path(__file__).parents[2]
_MOST_WORKERS = 16  # each holds about half a gigabyte of the device
_FAILURES = ("wrong", "too noisy", "failed", "out of time")


class JobError(Exception):
    def __init__(self, outcome, log=""):
        self.outcome, self.log = outcome, log


class Job:
    """`function(**arguments)` of this package, which is killed at the deadline."""

    def __init__(self, function, arguments, environment, deadline):
        if time.monotonic() >= deadline:
            raise JobError("out of time")
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-m",
                "benchmarks.accelerator.worker",
                function,
                json.dumps(arguments),
            ],
            cwd=ROOT,
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        self._timer = threading.Timer(deadline - time.monotonic(), self._stop)
        self._timer.daemon, self._late = True, False
        self._timer.start()

    def wait_until_ready(self, limit):
        if not select.select([self._process.stdout], [], [], max(limit - time.monotonic(), 0))[0]:
            self._stop()
        self._reply()

    def result(self):
        """Lets a job that is ready go on, and waits until it has left the device."""
        try:
            self._process.stdin.close()
            return self._reply()
        finally:
            self._process.wait()
            self._timer.cancel()

    def _stop(self):
        self._late = True
        self._process.kill()

    def _reply(self):
        if (line := self._process.stdout.readline()).endswith("\n"):
            return json.loads(line)
        status = self._process.wait()
        self._log.seek(0)
        if self._late:
            raise JobError("out of time")
        raise JobError("failed", f"{self._log.read()}\nExit {status}")


def describe_machine():
    try:
        return Job("worker.machine", {}, {}, time.monotonic() + 120).result()
    except JobError as error:
        sys.exit(f"JAX or the package could not start:\n{error.log}")


class Run:
    def __init__(self, out, machine, rehearsal, only, workers):
        self.out, self.rehearsal, self._only = out, rehearsal, only
        self.workers = workers or min(core_count(), _MOST_WORKERS)
        self.platform = "cpu" if rehearsal else machine["platform"]
        self.outcomes, self._lock = {}, threading.Lock()
        out.mkdir(parents=True, exist_ok=True)
        self._file, self._setting = out / "results.jsonl", machine | {"rehearsal": rehearsal}
        rows = map(json.loads, self._file.read_text().splitlines() if self._file.exists() else [])
        # Results stand only for the same machine and source.
        self._earlier = {
            row["job"]: row
            for row in rows
            if row["setting"] == self._setting and row["outcome"] not in _FAILURES
        }
        print(", ".join(f"{name} {value}" for name, value in self._setting.items()), flush=True)

    def begin(self, part, minutes):
        self.deadline = time.monotonic() + 60 * minutes
        print(f"\n{part}", flush=True)

    def is_chosen(self, name):
        return all(word in name for word in self._only)

    def is_due(self, name):
        """Whether it was chosen, and has no result from an earlier command."""
        if self.is_chosen(name) and (row := self._earlier.get(name)):
            self._show(row)
        return self.is_chosen(name) and name not in self._earlier

    def earlier(self, name):
        return self._earlier.get(name)

    def start(self, function, on_device, flags="", **arguments):
        environment = {"JAXREGIMES_LANES": "vmap" if on_device else ""}
        if not on_device or self.rehearsal:
            environment["JAX_PLATFORMS"] = "cpu"
        if flags:
            environment["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()
        arguments |= {"platform": self.platform if on_device else "cpu", "small": self.rehearsal}
        return Job(function, arguments, environment, self.deadline)

    def record(self, name, outcome, figures=None, log=""):
        row = {"job": name, "outcome": outcome, "figures": figures or {}, "setting": self._setting}
        with self._lock:
            with open(self._file, "a") as file:
                print(json.dumps(row), file=file)
            if log:
                with open(self.out / "failures.log", "a") as file:
                    print(f"=== {name}\n{log[-20_000:]}", file=file)
            self._show(row, log)
        return row

    def has_failed(self):
        return any(outcome in _FAILURES for outcome in self.outcomes.values())

    def tally(self):
        return ", ".join(f"{n} {outcome}" for outcome, n in Counter(self.outcomes.values()).items())

    def _show(self, row, log=""):
        self.outcomes[row["job"]] = row["outcome"]
        figures = [
            f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in row["figures"].items()
            if value is not None
        ]
        errors = re.findall(r"^[\w.]*(?:Error|Exception)\b.{,200}", log, re.MULTILINE)
        cause = (errors or log.splitlines())[-1:]
        print(f"  {row['job']:<55} {row['outcome']:<12}{'; '.join(figures + cause)}", flush=True)
