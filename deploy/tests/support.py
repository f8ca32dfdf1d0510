"""What the tests share: rules, and the real binary against stand-ins for Google Cloud."""

import atexit
import functools
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import threading
import unittest
from pathlib import Path

import rest
from stand_in import READS, Call, Json

REPOSITORY = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("AFTERWRITE", REPOSITORY / "target/debug/afterwrite"))
WRITTEN = "google.cloud.firestore.document.v1.written"
LOCATIONS = {"(default)": "nam5", "orders": "europe-west1"}

COUNTER = """
[counter.likes]
source = "posts/{post}/likes/{id}"
target = "posts/{post}"
"""
OTHER = COUNTER.replace("likes", "votes")
EVERYTHING = f"""{COUNTER}
[expire.offers]
source = "shops/*/offers/*"
at = "until"
set.over = "true"

[claims.roles]
source = "roles/{{uid}}"

[aggregate.prices]
database = "orders"
source = "orders/*"
target = "stats/orders"
fields.highest = "max(doc.price)"
"""
RELATIONS = """
[delete.likes]
source = "users/{uid}"
each = { from = "**/likes/*", contains.by = "params.uid" }

[write.latest]
source = "teams/{team}"
on = "created"
read.last = { from = "games/*", contains.teams = "params.team", order_by = "-at", limit = 1 }
set.last = "read.last.map(game, game.id)"
"""
PUSH = """
[push.news]
source = "news/*"
topic = "'news'"
data.key = "env.PUSH_KEY"
"""
OUTSIDE = f"""{PUSH}
[send.publish]
source = "orders/*"
url = "https://pubsub.googleapis.com/v1/projects/{{env.GOOGLE_CLOUD_PROJECT}}/topics/o:publish"
auth = "google"

[send.slack]
source = "orders/*"
url = "{{env.SLACK_URL}}"
"""


def account(job: str) -> str:
    return f"afterwrite-{job}@demo-shop.iam.gserviceaccount.com"


def new_project() -> Json:
    """One that has only its databases."""
    kinds = """accounts alertPolicies failures fields images indexes jobs notificationChannels
        repositories roles schedules secrets services subscriptions triggers ttl"""
    native = {"type": "FIRESTORE_NATIVE"}
    return {kind: {} for kind in kinds.split()} | {
        "apis": ["firestore.googleapis.com"],
        "bindings": {"project": []},
        "databases": {name: native | {"locationId": place} for name, place in LOCATIONS.items()},
        # So that no test waits two minutes.
        "age_of_new_triggers": 120,
        "changes_left": 1000,
    }


def install(folder: Path, program: str, script: str) -> None:
    (folder / "bin").mkdir(exist_ok=True)
    path = folder / "bin" / program
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def install_gcloud(folder: Path) -> None:
    # Imported, so that it is compiled once and not for each of thousands of calls.
    start = (
        f"import sys; sys.path[0] = {str(Path(__file__).parent)!r}; __import__('stand_in').main()"
    )
    cache = f"pycache_prefix={REPOSITORY}/target/tools/cache/python"
    stand_in = [sys.executable, "-S", "-X", cache, "-c", start, str(folder)]
    install(folder, "gcloud", f'exec {shlex.join(stand_in)} "$@"')


@functools.cache
def emulator_with(rules: str, program: Path = BINARY) -> str:
    """The address of a `dev` on these rules, which plays the deployed service and its Firestore."""
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "afterwrite.toml").write_text(rules)
    command: list[str | Path] = [
        program,
        "dev",
        "--project=demo-shop",
        "--port=0",
        "--emulator-port=0",
    ]
    env = os.environ | {"RUST_LOG": "error"}
    dev = subprocess.Popen(
        command,
        cwd=folder.name,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    for step in (folder.cleanup, dev.communicate, dev.terminate):
        atexit.register(step)
    printed = ""
    for line in dev.stdout or ():
        printed += line
        if line.startswith("Ready"):
            return str(re.findall(r"FIRESTORE_EMULATOR_HOST=(\S+)", printed)[0])
    raise AssertionError(f"`dev` did not start:\n{printed}")


def changes(calls: list[Call]) -> list[Call]:
    return [call for call in calls if call.verb not in READS | {"GET"}]


def commands(calls: list[Call]) -> list[str]:
    return [call.command for call in changes(calls)]


class Sandbox(unittest.TestCase):
    """A temporary folder, whose programs come first on the PATH."""

    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.work = self.folder / "work"
        self.work.mkdir()
        self.env = {"PATH": f"{self.folder / 'bin'}:{os.environ['PATH']}", "HOME": str(self.folder)}

    def write(self, name: str, content: str | Json) -> None:
        (self.work / name).parent.mkdir(parents=True, exist_ok=True)
        (self.work / name).write_text(content if isinstance(content, str) else json.dumps(content))

    def execute(
        self, *command: str | Path, status: int = 0, answer: str = ""
    ) -> subprocess.CompletedProcess[str]:
        self.result = subprocess.run(
            command,
            cwd=self.work,
            env=self.env,
            input=answer,
            capture_output=True,
            text=True,
            check=False,
        )
        self.output = self.result.stdout + self.result.stderr
        self.assertEqual(self.result.returncode, status, self.output)
        return self.result


class Deployment(Sandbox):
    """A new project, and a PATH that holds nothing but gcloud."""

    def setUp(self) -> None:
        super().setUp()
        install_gcloud(self.folder)
        self.project = new_project()
        server = self.enterContext(rest.Server(str(self.folder)))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        self.addCleanup(server.shutdown)
        origin = f"http://127.0.0.1:{server.server_port}/"
        self.env |= {
            "PATH": str(self.folder / "bin"),
            "GOOGLE_CLOUD_PROJECT": "demo-shop",
            "CLOUDSDK_API_ENDPOINT_OVERRIDES_FIRESTORE": origin,
            "CLOUDSDK_API_ENDPOINT_OVERRIDES_MONITORING": origin,
        }
        self.use(COUNTER)

    def add_secrets(self, *names: str) -> None:
        self.project["apis"].append("secretmanager.googleapis.com")
        self.project["secrets"] |= {name: {"name": name} for name in names}

    def use(self, rules: str) -> None:
        self.write("afterwrite.toml", rules)
        self.env["FIRESTORE_EMULATOR_HOST"] = emulator_with(rules)

    def call(self, *command: str | Path, status: int = 0, answer: str = "") -> list[Call]:
        """Runs a command, brings `self.project` up to date, and returns the calls it made."""
        (self.folder / "project.json").write_text(json.dumps(self.project))
        (self.folder / "calls.jsonl").write_text("")
        self.execute(*command, status=status, answer=answer)
        self.project = json.loads((self.folder / "project.json").read_text())
        lines = (self.folder / "calls.jsonl").read_text().splitlines()
        return [Call(*json.loads(line)) for line in lines]

    def deploy(self, *options: str, status: int = 0) -> list[Call]:
        return self.call(BINARY, "deploy", "--yes", *options, status=status)

    def patterns(self) -> set[str]:
        """Those of the rules' triggers."""
        filters = [f for each in self.project["triggers"].values() for f in each["eventFilters"]]
        found = {each["value"] for each in filters if each["attribute"] == "document"}
        return {pattern for pattern in found if not pattern.startswith("_afterwrite/")}
