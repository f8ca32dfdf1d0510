"""What the tests share: plans, stand-in programs, and a way to run deploy.sh against them."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from stand_in import Call, Json

REPOSITORY = Path(__file__).resolve().parents[2]
SCRIPT = REPOSITORY / "deploy/deploy.sh"
WRITTEN = "google.cloud.firestore.document.v1.written"
LOCATIONS = {"(default)": "nam5", "orders": "europe-west1"}
ODD_PATTERNS = [
    "a,b=c/*",
    " two  spaces /ends in one ",
    'it\'s/"quoted"\\n\\',
    "$(touch x)/`touch x`;$HOME&",
    "${var.name}/%{if true}%s",
    "^:^a/--flag=^,^",
    "".join(chr(code) for code in range(32, 127)),
]


def trigger(number: int, document: str, database: str = "(default)", kind: str = WRITTEN) -> Json:
    return {
        "id": f"{number:010x}",
        "database": database,
        "eventType": kind,
        "document": document,
        "rules": ["rule"],
    }


def plan(*triggers: Json, sweep: bool = False, claims: bool = False) -> Json:
    """What `afterwrite triggers --json` prints."""
    triggers = triggers or (trigger(1, "restaurants/*/ratings/*"),)
    return {
        "triggers": triggers,
        "databases": sorted({each["database"] for each in triggers}),
        "ttl": [{"collectionGroup": "_afterwrite_events", "field": "expireAt"}],
        "indexExemptions": [{"collectionGroup": "_afterwrite_members", "field": "time"}],
        "sweep": sweep,
        "claims": claims,
        "warnings": [],
    }


def account(role: str) -> str:
    return f"afterwrite-{role}@demo-shop.iam.gserviceaccount.com"


class Sandbox(unittest.TestCase):
    """A temporary folder, whose programs come first on the PATH."""

    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.folder / "bin").mkdir()
        self.env = {"PATH": f"{self.folder / 'bin'}:{os.environ['PATH']}", "HOME": str(self.folder)}

    def install(self, program: str, script: str) -> None:
        path = self.folder / "bin" / program
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    def execute(self, *command: str | Path, status: int = 0) -> subprocess.CompletedProcess[str]:
        result = subprocess.run(
            command,
            cwd=self.folder,
            env=self.env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        self.assertEqual(result.returncode, status, result.stdout + result.stderr)
        return result


class Deployment(Sandbox):
    """A project that has only its databases, behind the stand-in for gcloud."""

    def setUp(self) -> None:
        super().setUp()
        stand_in = [sys.executable, "-S", str(Path(__file__).with_name("stand_in.py"))]
        for program in ("gcloud", "sleep"):
            self.install(program, f'exec {shlex.join([*stand_in, str(self.folder), program])} "$@"')
        self.install("afterwrite", 'echo "$@" > afterwrite-arguments; cat plan.json')
        kinds = "accounts failures jobs roles schedules services subscriptions triggers ttl"
        self.project: Json = {kind: {} for kind in kinds.split()} | {
            "apis": ["firestore.googleapis.com"],
            "bindings": [],
            "databases": dict(LOCATIONS),
            "unindexed": {},
        }

    def deploy(self, wanted: Json, *options: str, status: int = 0) -> list[Call]:
        """Runs the script, brings `self.project` up to date, and returns the calls it made."""
        (self.folder / "plan.json").write_text(json.dumps(wanted))
        (self.folder / "project.json").write_text(json.dumps(self.project))
        (self.folder / "calls.jsonl").write_text("")
        origin = [] if "--source" in options else ["--image", "app:1"]
        target = ["--project", "demo-shop", "--region=us-central1"]
        self.result = self.execute(SCRIPT, *target, *origin, *options, status=status)
        self.project = json.loads((self.folder / "project.json").read_text())
        lines = (self.folder / "calls.jsonl").read_text().splitlines()
        return [Call(json.loads(line)) for line in lines]
