"""Every gcloud command and flag in use, against the installed gcloud's own help."""

import os
import re
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from stand_in import Call
from support import EVERYTHING, OTHER, OUTSIDE, PUSH, REPOSITORY, Deployment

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
        self.use(EVERYTHING)
        self.project["databases"]["orders"]["databaseEdition"] = "ENTERPRISE"
        calls = self.deploy("--alerts=ops@example.com")
        self.project["bindings"]["services/afterwrite"].append(["roles/run.invoker", "allUsers"])
        next(iter(self.project["accounts"].values()))["disabled"] = True
        calls += self.deploy("--sweep-schedule=@daily")
        self.add_secrets("PUSH_KEY", "SLACK_URL")
        for rules in (OUTSIDE, PUSH):
            self.use(rules)
            calls += self.deploy()
        self.use(OTHER)
        calls += self.deploy()
        module = "".join(
            path.read_text() for path in (REPOSITORY / "deploy/terraform").glob("*.tf")
        )
        calls += [Call(line.split()) for line in re.findall(r'"(gcloud .*)"', module)]

        used: dict[str, set[str]] = defaultdict(set)
        for call in calls:
            if call.argv[0] == "gcloud":
                used[call.command] |= {f"--{n}=" if value else f"--{n}" for n, value in call.pairs}

        # The runs above must reach every flag and command in the source.
        source = "".join(path.read_text() for path in (REPOSITORY / "src/deploy").glob("*.rs"))
        flags = {f"--{name}=" for name in re.findall(r'\.(?:flag|set)\(\s*"([\w-]+)"', source)}
        flags |= {f"--{name}" for name in re.findall(r'\.switch\("([\w-]+)"', source)}
        # Only advised, never run.
        used["firestore databases create"] = {"--database=", "--location="}
        used["secrets create"] = {"--data-file="}
        self.assertEqual(flags.difference(*used.values()), set())
        groups = "|".join({command.split()[0] for command in used})
        written = set(re.findall(rf'"((?:{groups})(?: [a-z-]+)+)"', source))
        self.assertEqual(written, set(used))

        with ThreadPoolExecutor(2) as pool:
            for command, accepted in zip(used, pool.map(self.accepted, used), strict=True):
                with self.subTest(command):
                    self.assertEqual(used[command] - accepted, set())
