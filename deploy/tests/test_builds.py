"""What `deploy` has built, and when."""

from pathlib import Path

from support import COUNTER, OTHER, REPOSITORY, Deployment, commands

PUSHED = "us-central1-docker.pkg.dev/demo-shop/mine/app"


def files_in(folder: Path) -> dict[str, bytes]:
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


class Builds(Deployment):
    def built(self, *options: str) -> list[dict[str, bytes]]:
        """The files of each build that a deployment starts."""
        before = len(self.project["images"])
        self.deploy(*options)
        numbers = range(before, len(self.project["images"]))
        return [files_in(self.folder / f"builds/{number}") for number in numbers]

    def test_the_binary_sends_all_that_its_dockerfile_copies_and_nothing_of_the_users(self) -> None:
        self.write("key.json", "secret")
        program, rules = self.built()
        wanted = {}
        for line in (REPOSITORY / ".dockerignore").read_text().splitlines():
            path = REPOSITORY / line[1:]
            if line.startswith("!") and path.is_file():
                wanted[line[1:]] = path.read_bytes()
            elif line.startswith("!") and path.name != "config":
                wanted |= {f"{line[1:]}/{name}": data for name, data in files_in(path).items()}
        del program["afterwrite-build.json"]
        self.assertEqual(program.pop("config/afterwrite.toml"), COUNTER.encode())
        self.assertEqual(sorted(program), sorted(wanted))
        self.assertTrue(program == wanted, "the binary was built from other source")
        self.assertEqual(rules["afterwrite.toml"], COUNTER.encode())

    def test_a_change_of_rules_compiles_nothing_and_going_back_builds_nothing(self) -> None:
        self.deploy()
        self.use(OTHER)
        (layer,) = self.built()
        self.assertEqual(layer["afterwrite.toml"], OTHER.encode())
        self.assertNotIn(b"RUN", layer["Dockerfile"])
        self.use(COUNTER)
        self.assertEqual(self.built(), [])

    def test_a_source_folder_is_compiled_again_only_when_its_code_changes(self) -> None:
        files = {
            "Dockerfile": "FROM scratch\nENV AFTERWRITE_CONFIG=/rules.toml\n",
            "config/afterwrite.toml": COUNTER,
            "src/main.rs": "one",
            ".gitignore": "key.json",
            "key.json": "secret",
            "target/CACHEDIR.TAG": "",
        }
        for name, text in files.items():
            self.write(f"app/{name}", text)
        program, _ = self.built("--source", "app")
        self.assertEqual(set(program), {*list(files)[:3], "afterwrite-build.json"})
        self.write("app/config/afterwrite.toml", COUNTER + "# a comment")
        self.assertEqual(len(self.built("--source", "app")), 1)
        self.write("app/src/main.rs", "two")
        self.assertEqual(len(self.built("--source", "app")), 2)

    def test_a_tag_that_was_pushed_again_is_deployed_again(self) -> None:
        self.project["apis"].append("artifactregistry.googleapis.com")
        for digest, rolls_out in (("sha256:1", True), ("sha256:1", False), ("sha256:2", True)):
            self.project["images"][f"{PUSHED}:live"] = digest
            self.assertEqual(
                "run deploy" in commands(self.deploy(f"--image={PUSHED}:live")), rolls_out
            )
        service = self.project["services"]["us-central1/afterwrite"]["spec"]["template"]["spec"]
        self.assertEqual(service["containers"][0]["image"], f"{PUSHED}@sha256:2")

        for image, rolls_out in (("app", True), ("gcr.io/demo-shop/app:1", True), ("app:1", False)):
            self.deploy("--image", image)
            self.assertEqual("run deploy" in commands(self.deploy("--image", image)), rolls_out)
