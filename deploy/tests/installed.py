"""Compiles what an installed binary sends to Cloud Build. `.ci/install` runs it."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from support import COUNTER, Deployment, commands, emulator_with

TARGET = Path(os.environ["CARGO_TARGET_DIR"])


class Installed(Deployment):
    def compile_as_sent(self) -> None:
        """The Dockerfile's last use of cargo, unoptimised."""
        context = self.folder / "builds/0"
        *_, line = re.findall(r"cargo (?:build|install) .*", (context / "Dockerfile").read_text())
        command = line.replace("--release", "").replace("install ", "install --debug ")
        subprocess.run(shlex.split(command), cwd=context, check=True)

    def test_the_binary_alone_has_all_that_it_is_built_from(self) -> None:
        self.deploy()
        self.compile_as_sent()
        self.assertIn("1 rule", self.execute(TARGET / "debug/afterwrite", "check").stdout)

    def test_a_crate_of_handlers_is_deployed_with_its_own_program(self) -> None:
        self.work = Path(os.environ["CRATE"])
        self.write("afterwrite.toml", COUNTER)
        self.env = (
            os.environ
            | self.env
            | {
                "FIRESTORE_EMULATOR_HOST": emulator_with(COUNTER, TARGET / "debug/triggers"),
                "HOME": os.environ["HOME"],
                "PATH": f"{self.env['PATH']}:{os.environ['PATH']}",
            }
        )
        self.deploy()
        self.assertEqual(self.patterns(), {"posts/*/likes/*", "users/*"})
        self.write("afterwrite.toml", COUNTER + "# a comment")
        self.assertEqual(commands(self.deploy()).count("builds submit"), 1)

        self.compile_as_sent()
        built = self.folder / "builds/0/installed/bin/triggers"
        self.assertIn("for welcome", self.execute(built, "triggers").stdout)
