"""Every gcloud command and flag in use, against the installed gcloud's own help."""

import os
import re
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from stand_in import Call
from support import REPOSITORY, SCRIPT, Deployment, plan, trigger

# Help is built in. These keep gcloud from reporting, updating or looking for a metadata server.
OFFLINE = {
    "CLOUDSDK_COMPONENT_MANAGER_DISABLE_UPDATE_CHECK": "true",
    "CLOUDSDK_CORE_CHECK_GCE_METADATA": "false",
    "CLOUDSDK_CORE_DISABLE_PROMPTS": "true",
    "CLOUDSDK_CORE_DISABLE_USAGE_REPORTING": "true",
    "CLOUDSDK_SURVEY_DISABLE_PROMPTS": "true",
}


def spellings(text: str) -> set[str]:
    """The flags in a text, with a final `=` on those that take a value."""
    text = re.sub(r"--\[no-\]([\w-]+)", r"--\1 --no-\1", text)
    return set(re.findall(r"(?<![\w-])--[a-z][\w-]*=?", text))


class Flags(Deployment):
    def accepted(self, command: str) -> set[str]:
        """The flags in a command's synopsis, and those that every command takes."""
        page = subprocess.check_output(
            ["gcloud", *command.split(), "--help"],
            env=os.environ | OFFLINE | {"CLOUDSDK_CONFIG": str(self.folder / command)},
            stdin=subprocess.DEVNULL,
            text=True,
        )
        _, *parts = re.split(r"(?m)^([A-Z][A-Z ]+)$", re.sub(r"\x1b\[[\d;]*m", "", page))
        sections = dict(zip(parts[::2], parts[1::2], strict=True))
        self.assertIn(f"gcloud {command} ", " ".join(sections["SYNOPSIS"].split()))
        wide = spellings(sections["GCLOUD WIDE FLAGS"])
        return spellings(sections["SYNOPSIS"]) | wide | {f"{flag}=" for flag in wide}

    def test_gcloud_knows_every_flag(self) -> None:
        everything = plan(sweep=True, claims=True)
        calls = self.deploy(everything, "--source", str(REPOSITORY))
        calls += self.deploy(everything)
        calls += self.deploy(plan(trigger(2, "posts/*")))
        rollout = (REPOSITORY / "deploy/terraform/rollout.tf").read_text()
        calls += [Call(line.split()) for line in re.findall(r'"(gcloud .*)"', rollout)]

        used: dict[str, set[str]] = defaultdict(set)
        for call in calls:
            if call.argv[0] == "gcloud":
                used[call.command] |= {f"--{n}=" if value else f"--{n}" for n, value in call.pairs}

        # The runs above must reach every flag in the script that is not meant for another program.
        written = spellings(SCRIPT.read_text().partition("\ncloud()")[2])
        not_for_gcloud = {"--arg", "--argjson", "--config=", "--json", "--leave-to-ttl", "--name"}
        self.assertEqual(written.difference(not_for_gcloud, *used.values()), set())

        with ThreadPoolExecutor(2) as pool:
            for command, accepted in zip(used, pool.map(self.accepted, used), strict=True):
                with self.subTest(command):
                    self.assertEqual(used[command] - accepted, set())
