"""The Dockerfile's replay in .ci/image, with a stand-in for cargo."""

import shutil
import sys

from support import REPOSITORY, Sandbox, install

# Its "binary" is src/main.rs as a shell script. Like cargo, it builds only what looks newer.
CARGO = """
binary=target/release/afterwrite
find . -type f ! -path './target/*' | sort > "$HOME/seen"
[ -e $binary ] && [ -z "$(find src/main.rs -newer $binary)" ] && exit
mkdir -p target/release
{ echo '#!/bin/sh'; grep -v '^fn' src/main.rs; } > $binary
chmod +x $binary
/bin/sleep 0.1
"""
INPUTS = {
    "Cargo.lock": "",
    "Cargo.toml": "",
    "Dockerfile": "",
    "build.rs": "",
    "config/afterwrite.toml": "valid\n",
    "deploy/terraform/alerts.json": "",
    "proto/event.proto": "",
    "src/lib.rs": "",
    "src/main.rs": 'read -r line < "$AFTERWRITE_CONFIG"; [ "$1 $line" = "check valid" ]\n',
}


class Replay(Sandbox):
    def setUp(self) -> None:
        super().setUp()
        install(self.folder, "cargo", CARGO)
        self.context = self.folder / "context"
        for name, text in (INPUTS | {"key.json": ""}).items():
            (self.context / name).parent.mkdir(parents=True, exist_ok=True)
            (self.context / name).write_text(text)
        for name in ("Dockerfile", ".dockerignore"):
            shutil.copy(REPOSITORY / name, self.context)

    def replay(self, status: int = 0) -> str:
        script = REPOSITORY / ".ci/image"
        return self.execute(sys.executable, script, self.context, status=status).stderr

    def edit(self, name: str, old: str, new: str) -> None:
        path = self.context / name
        path.write_text(path.read_text().replace(old, new))

    def test_the_build_sees_only_the_files_that_are_copied(self) -> None:
        self.replay()
        self.assertCountEqual(
            (self.folder / "seen").read_text().split(), [f"./{name}" for name in INPUTS]
        )

    def test_a_wrong_configuration_fails_the_build(self) -> None:
        self.edit("config/afterwrite.toml", "valid", "wrong")
        self.assertIn("RUN exited with 1", self.replay(status=1))

    def test_an_ignored_file_cannot_be_copied(self) -> None:
        self.edit(".dockerignore", "!proto\n", "")
        self.assertIn(".dockerignore leaves out proto", self.replay(status=1))

    def test_shipping_the_empty_crate_is_noticed(self) -> None:
        self.edit("Dockerfile", "touch build.rs src/lib.rs src/main.rs", "true")
        self.assertIn("is this the empty crate?", self.replay(status=1))

    def test_an_unknown_instruction_is_not_skipped(self) -> None:
        self.edit("Dockerfile", "EXPOSE 8080", "ADD key.json .")
        self.assertIn("cannot replay ADD", self.replay(status=1))
