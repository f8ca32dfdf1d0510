"""Validates and plans the module with the real Google provider, offline."""

import json
import os
import re
import shutil
from pathlib import Path

from stand_in import Json
from support import BINARY, COUNTER, EVERYTHING, LOCATIONS, OUTSIDE, RELATIONS, REPOSITORY, Sandbox

PLUGINS = Path(os.environ.get("TERRAFORM_PLUGINS", REPOSITORY / "target/tools/provider/plugins"))
LAST_RELEASES_KEYS = ("triggers", "databases", "ttl", "indexExemptions", "sweep", "claims")


class Module(Sandbox):
    def setUp(self) -> None:
        super().setUp()
        shutil.copytree(REPOSITORY / "deploy/terraform", self.work, dirs_exist_ok=True)
        # With a token the provider looks for no credentials, and any request meets a closed port.
        self.env |= {
            "CHECKPOINT_DISABLE": "1",
            "GOOGLE_OAUTH_ACCESS_TOKEN": "none",
            "HTTPS_PROXY": "http://127.0.0.1:1",
            "TF_CLI_ARGS": "-no-color",
        }
        self.execute("terraform", "init", f"-plugin-dir={PLUGINS}")

    def needs(self, rules: str) -> Json:
        self.write("afterwrite.toml", rules)
        needs: Json = json.loads(self.execute(BINARY, "triggers", "--json").stdout)
        return needs

    def plan(self, needs: Json, status: int = 0, **variables: object) -> None:
        given = {"project": "demo-shop", "region": "us-central1", "image": "app:1", "plan": needs}
        self.write("terraform.tfvars.json", given | {"database_locations": LOCATIONS} | variables)
        printed = self.execute("terraform", "plan", "-out=planned", status=status)
        self.said = " ".join((printed.stdout + printed.stderr).split())
        if status == 0:
            shown = json.loads(self.execute("terraform", "show", "-json", "planned").stdout)
            self.planned = shown["planned_values"]["root_module"]["resources"]

    def resources(self, address: str) -> list[Json]:
        return [r["values"] for r in self.planned if f"{r['type']}.{r['name']}" == address]

    def test_the_provider_accepts_it(self) -> None:
        report = json.loads(self.execute("terraform", "validate", "-json").stdout)
        self.assertEqual((report["valid"], report["diagnostics"]), (True, []))

    def test_each_database_gets_its_triggers_and_fields(self) -> None:
        needs = self.needs(EVERYTHING)
        self.plan(needs, field_indexes=True)
        found = {
            (
                each["name"],
                each["location"],
                frozenset(c["value"] for c in each["matching_criteria"]),
            )
            for each in self.resources("google_eventarc_trigger.trigger")
        }
        wanted = {
            (
                f"afterwrite-{each['id']}",
                LOCATIONS[each["database"]],
                frozenset(each[key] for key in ("eventType", "database", "document")),
            )
            for each in needs["triggers"] + needs["bookkeepingTriggers"]
        }
        self.assertEqual(found, wanted)

        fields = self.resources("google_firestore_field.bookkeeping")
        self.assertEqual(len(fields), 2 * len(needs["ttl"] + needs["indexExemptions"]))
        self.assertEqual({each["field"] for each in fields if each["ttl_config"]}, {"expireAt"})
        (until,) = (each["triggers_replace"] for each in self.resources("terraform_data.queried"))
        self.assertTrue(until["url"].endswith("/offers/fields/until?updateMask=indexConfig"))
        scopes = [
            each["queryScope"] for each in json.loads(until["body"])["indexConfig"]["indexes"]
        ]
        self.assertEqual(scopes, ["COLLECTION"] * 3 + ["COLLECTION_GROUP"])
        self.assertEqual(len(self.resources("google_cloud_scheduler_job.sweep")), 1)
        self.assertEqual(len(self.resources("google_project_iam_member.claims")), 1)

    def test_calls_get_their_secrets_and_permissions_and_no_other(self) -> None:
        self.plan(self.needs(OUTSIDE))
        (role,) = self.resources("google_project_iam_custom_role.calls")
        self.assertEqual(
            sorted(role["permissions"]), ["cloudmessaging.messages.create", "pubsub.topics.publish"]
        )
        readable = self.resources("google_secret_manager_secret_iam_member.secret")
        self.assertEqual([each["secret_id"] for each in readable], ["PUSH_KEY", "SLACK_URL"])
        apis = {each["service"] for each in self.resources("google_project_service.api")}
        self.assertLessEqual({"fcm.googleapis.com", "secretmanager.googleapis.com"}, apis)

        (service,) = self.resources("google_cloud_run_v2_service.service")
        jobs = [job["template"][0] for job in self.resources("google_cloud_run_v2_job.job")]
        self.assertEqual(len(jobs), 2)
        for each in [service, *jobs]:
            variables = each["template"][0]["containers"][0]["env"]
            mounted = {
                variable["name"]: source["secret_key_ref"][0]["secret"]
                for variable in variables
                for source in variable["value_source"]
            }
            self.assertEqual(mounted, {"PUSH_KEY": "PUSH_KEY", "SLACK_URL": "SLACK_URL"})

    def test_a_users_field_is_left_alone_unless_asked_and_the_plan_says_so(self) -> None:
        self.plan(self.needs(EVERYTHING))
        self.assertEqual(self.resources("terraform_data.queried"), [])
        self.assertIn("Without a collection-group index on (default)/offers/until", self.said)

    def test_enterprise_edition_gets_indexes_and_no_exemption(self) -> None:
        needs = self.needs(EVERYTHING)
        self.plan(needs, enterprise_databases=list(LOCATIONS), field_indexes=True)
        self.assertFalse(
            [each for each in self.planned if each["type"] == "google_firestore_field"]
        )
        self.assertEqual(len(self.resources("terraform_data.ttl")), 2 * len(needs["ttl"]))
        indexes = self.resources("google_firestore_index.enterprise")
        self.assertCountEqual(
            [(each["collection"], [f["field_path"] for f in each["fields"]]) for each in indexes],
            [(each["collectionGroup"], [each["field"], "__name__"]) for each in needs["indexes"]],
        )

    def test_relations_get_their_indexes_and_a_trigger_for_their_jobs(self) -> None:
        def columns(address: str) -> list[list[tuple[str, str]]]:
            return [
                [(f["field_path"], f["order"] or f["array_config"]) for f in each["fields"]]
                for each in self.resources(address)
            ]

        self.plan(self.needs(RELATIONS), field_indexes=True)
        games = [("teams", "CONTAINS"), ("at", "DESCENDING"), ("__name__", "DESCENDING")]
        self.assertEqual(columns("google_firestore_index.composite"), [games])
        (by,) = (each["triggers_replace"] for each in self.resources("terraform_data.queried"))
        added = json.loads(by["body"])["indexConfig"]["indexes"][3]
        self.assertEqual(added["fields"], [{"fieldPath": "by", "arrayConfig": "CONTAINS"}])
        self.assertIn("jobs.likes", str(self.resources("google_eventarc_trigger.trigger")))

        self.plan(self.needs(RELATIONS), enterprise_databases=["(default)"])
        self.assertEqual(columns("google_firestore_index.composite"), [games])
        likes = [("by", "CONTAINS"), ("__name__", "ASCENDING")]
        self.assertEqual(columns("google_firestore_index.enterprise"), [likes])

    def test_alerts_go_to_addresses_and_channels(self) -> None:
        self.plan(
            self.needs(COUNTER), alerts=["ops@example.com", "projects/p/notificationChannels/1"]
        )
        (channel,) = self.resources("google_monitoring_notification_channel.email")
        self.assertEqual(channel["labels"], {"email_address": "ops@example.com"})
        policies = self.resources("google_monitoring_alert_policy.alert")
        conditions = [each["conditions"][0] for each in policies]
        filters = [
            (c["condition_threshold"] + c["condition_matched_log"])[0]["filter"] for c in conditions
        ]
        for words, text in zip(
            ("oldest_unacked", "severity>=ERROR", '"503"'), filters, strict=True
        ):
            self.assertTrue(words in text and "afterwrite" in text, text)

    def test_the_last_releases_plan_still_does_and_nothing_optional_is_made(self) -> None:
        needs = self.needs(COUNTER)
        self.plan({key: needs[key] for key in LAST_RELEASES_KEYS})
        optional = re.compile("sweep|claims|calls|secret|monitoring|queried|enterprise")
        self.assertEqual([r["address"] for r in self.planned if optional.search(r["address"])], [])

    def test_backfill_waits_for_the_triggers_and_a_stale_one_for_its_successor(self) -> None:
        graph = self.execute("terraform", "graph").stdout
        edges = set(re.findall(r'"(\S+)" -> "(\S+)"', graph))
        trigger = "google_eventarc_trigger.trigger"
        for step in ("terraform_data.started", "terraform_data.deadline"):
            self.assertLessEqual({("terraform_data.backfill", step), (step, trigger)}, edges)
        self.assertIn("create_before_destroy = true", (self.work / "main.tf").read_text())

    def test_a_database_without_a_location_is_refused(self) -> None:
        self.plan(self.needs(COUNTER), status=1, database_locations={"orders": "eur3"})
        self.assertIn("Give a location for each of: (default).", self.said)
