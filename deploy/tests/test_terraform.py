"""Applies the module with each Google resource swapped for Terraform's built-in terraform_data.

That needs neither provider nor project. It tests expressions, references and order, but cannot
tell whether the provider accepts an argument.
"""

import itertools
import json
import re

from stand_in import Json
from support import LOCATIONS, ODD_PATTERNS, REPOSITORY, Sandbox, plan, trigger

RESOURCE = re.compile(r'(?ms)^resource "(google_\w+)" "(\w+)" \{\n(.*?)^\}')
META_ARGUMENT = re.compile(r"(?ms)^  (?:(?:count|for_each|depends_on) = .*?$|lifecycle \{.*?\})")
REFERENCE = re.compile(r"(?<!\")\b(google_\w+)\.(\w+)(\[[^]]+\])?(\.(?!u?id\b))?")
# What the provider would compute.
ATTRIBUTES = {
    "google_service_account": 'email = each.key\nmember = "serviceAccount:${each.key}"',
    "google_project_iam_custom_role": 'name = "claims"',
    "google_eventarc_trigger": 'transport = [{ pubsub = [{ subscription = "of ${each.key}" }] }]',
}
RECORD_DELETION = """provisioner "local-exec" {
  when    = destroy
  command = "echo delete ${each.key} >> log"
}"""


def swap(resource: re.Match[str]) -> str:
    """The resource as a terraform_data whose input holds its arguments and blocks."""
    kind, name, body = resource.groups()
    meta = META_ARGUMENT.findall(body)
    if kind == "google_eventarc_trigger":
        meta.append(RECORD_DELETION)
    body = META_ARGUMENT.sub("", body)
    body = re.sub(r'dynamic "(\w+)" \{\s*for_each (.*)\s*content \{\}\s*\}', r"\1 \2", body)
    numbers = itertools.count()
    body = re.sub("matching_criteria", lambda _: f"criterion_{next(numbers)}", body)
    body = re.sub(r"(?m)^( +\w+) \{", r"\1 = {", body)
    head = f'resource "terraform_data" "{kind}_{name}" {{'
    return "\n".join([head, *meta, "input = {", ATTRIBUTES.get(kind, ""), body, "}", "}"])


def redirect(reference: re.Match[str]) -> str:
    """A reference to a swapped resource. All attributes but the ID are in its input."""
    kind, name, index, attribute = reference.groups("")
    return f"terraform_data.{kind}_{name}{index}{'.input.' if attribute else ''}"


class Module(Sandbox):
    def setUp(self) -> None:
        super().setUp()
        for path in (REPOSITORY / "deploy/terraform").glob("*.tf"):
            if path.name != "versions.tf":
                text = REFERENCE.sub(redirect, RESOURCE.sub(swap, path.read_text()))
                (self.folder / path.name).write_text(text.replace(".uid", ".id"))
        self.install("gcloud", 'echo "$@" >> log')
        # Slow enough that a step which does not wait for it comes first.
        self.install("sleep", '/bin/sleep 1; echo sleep "$@" >> log')
        self.env["CHECKPOINT_DISABLE"] = "1"

    def apply(self, wanted: Json, locations: Json = LOCATIONS, status: int = 0) -> list[str]:
        """Applies a plan, and returns the commands that ran."""
        variables = {"project": "demo-shop", "region": "us-central1", "image": "app:1"}
        (self.folder / "terraform.tfvars.json").write_text(
            json.dumps(variables | {"plan": wanted, "database_locations": locations})
        )
        (self.folder / "log").write_text("")
        self.result = self.execute("terraform", "apply", "-auto-approve", status=status)
        return (self.folder / "log").read_text().splitlines()

    def resources(self, name: str) -> dict[str | int, Json]:
        """The arguments of each instance of a resource."""
        state = json.loads((self.folder / "terraform.tfstate").read_text())
        return {
            instance["index_key"]: instance["attributes"]["input"]["value"]
            for resource in state["resources"]
            if resource["name"] == name
            for instance in resource["instances"]
        }

    def test_odd_characters_in_a_pattern_stay_data(self) -> None:
        self.apply(plan(*(trigger(i, pattern) for i, pattern in enumerate(ODD_PATTERNS))))
        self.assertEqual(
            [t["criterion_2"] for t in self.resources("google_eventarc_trigger_trigger").values()],
            [
                {"attribute": "document", "operator": "match-path-pattern", "value": pattern}
                for pattern in ODD_PATTERNS
            ],
        )

    def test_each_database_gets_its_triggers_and_fields(self) -> None:
        self.apply(plan(trigger(1, "a/*"), trigger(2, "b/*", "orders")))
        triggers = self.resources("google_eventarc_trigger_trigger")
        self.assertEqual(
            {each["name"]: each["location"] for each in triggers.values()},
            {"afterwrite-0000000001": "nam5", "afterwrite-0000000002": "europe-west1"},
        )
        fields = self.resources("google_firestore_field_bookkeeping").values()
        self.assertEqual(
            {(f["database"], f["field"], bool(f["ttl_config"])) for f in fields},
            {(d, *field) for d in LOCATIONS for field in (("expireAt", True), ("time", False))},
        )

    def test_backfill_and_the_removal_of_a_stale_trigger_wait_for_new_triggers(self) -> None:
        deadline, wait, backfill = self.apply(plan())
        self.assertIn("update of afterwrite-0000000001 --ack-deadline=60", deadline)
        self.assertEqual(wait, "sleep 120")
        self.assertIn("run jobs execute afterwrite-backfill", backfill)

        self.assertEqual(self.apply(plan()), [])

        deadline, wait, *rest = self.apply(plan(trigger(2, "posts/*")))
        self.assertIn("update of afterwrite-0000000002", deadline)
        self.assertEqual(wait, "sleep 120")
        self.assertCountEqual(rest, ["delete afterwrite-0000000001", backfill])

    def test_sweep_and_claims_exist_only_while_a_rule_needs_them(self) -> None:
        optional = (
            "google_cloud_scheduler_job_sweep",
            "google_cloud_run_v2_job_iam_member_sweep",
            "google_project_iam_member_claims",
        )
        for on in (True, False):
            self.apply(plan(sweep=on, claims=on))
            self.assertEqual([bool(self.resources(name)) for name in optional], [on] * 3)
            self.assertEqual("sweep" in self.resources("google_cloud_run_v2_job_job"), on)

    def test_a_database_without_a_location_is_refused(self) -> None:
        self.apply(plan(), {"orders": "eur3"}, status=1)
        self.assertIn("Give a location for each of: (default).", self.result.stderr)
