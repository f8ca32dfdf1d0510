"""deploy.sh against the stand-in for gcloud."""

import copy
import json
import os
import shlex
import shutil
import unittest
from pathlib import Path

from stand_in import Call, Json
from support import LOCATIONS, ODD_PATTERNS, REPOSITORY, WRITTEN, Deployment, account, plan, trigger

TRIGGERS = "projects/demo-shop/locations/nam5/triggers"
FIRST = f"{TRIGGERS}/afterwrite-0000000001"
BASE_BINDINGS = [
    ["roles/datastore.user", f"serviceAccount:{account('service')}"],
    ["roles/eventarc.eventReceiver", f"serviceAccount:{account('trigger')}"],
]


def changes(calls: list[Call]) -> list[Call]:
    return [call for call in calls if call.verb not in {"describe", "get-iam-policy", "list"}]


def commands(calls: list[Call]) -> list[str]:
    return [call.command for call in changes(calls)]


def only(calls: list[Call], command: str) -> Call:
    (call,) = (call for call in calls if call.command == command)
    return call


class FirstRun(Deployment):
    def test_the_service_is_private_on_h2c_with_least_privilege(self) -> None:
        service = only(self.deploy(plan()), "run deploy")
        expected = {
            "image": "app:1",
            "args": "serve",
            "no-allow-unauthenticated": "",
            "ingress": "internal",
            "use-http2": "",
            "concurrency": "1000",
            "memory": "512Mi",
            "service-account": account("service"),
            "update-env-vars": "GOOGLE_CLOUD_PROJECT=demo-shop",
        }
        self.assertEqual({key: service.flags.get(key) for key in expected}, expected)
        self.assertEqual(self.project["bindings"], BASE_BINDINGS)
        self.assertEqual(
            self.project["services"]["afterwrite"]["binding"],
            ["roles/run.invoker", f"serviceAccount:{account('trigger')}"],
        )

    def test_a_trigger_sends_protobuf_retries_and_has_a_longer_deadline(self) -> None:
        flags = only(self.deploy(plan()), "eventarc triggers create").flags
        self.assertEqual(flags["event-data-content-type"], "application/protobuf")
        self.assertEqual(flags["service-account"], account("trigger"))
        self.assertNotIn("max-retry-attempts", flags)
        self.assertEqual(list(self.project["subscriptions"].values()), [{"deadline": "60"}])

    def test_backfill_comes_last_after_the_triggers_have_started(self) -> None:
        wait, job, execution = changes(self.deploy(plan()))[-3:]
        self.assertEqual(wait.argv, ["sleep", "120"])
        self.assertEqual((job.flags["args"], job.flags["image"]), ("backfill", "app:1"))
        self.assertEqual(job.flags["update-env-vars"], "GOOGLE_CLOUD_PROJECT=demo-shop")
        self.assertEqual(execution.argv[1:5], ["run", "jobs", "execute", "afterwrite-backfill"])
        self.assertIn("wait", execution.flags)

    def test_backfill_can_be_left_out(self) -> None:
        self.assertNotIn("run jobs execute", commands(self.deploy(plan(), "--no-backfill")))
        self.assertIn("afterwrite-backfill", self.project["jobs"])

    def test_each_database_gets_its_triggers_and_fields(self) -> None:
        kind = f"{WRITTEN}.withAuthContext"
        self.deploy(plan(trigger(1, "a/*"), trigger(2, "b/*", "orders", kind)))
        second = "projects/demo-shop/locations/europe-west1/triggers/afterwrite-0000000002"
        self.assertEqual(
            {name: each["filters"] for name, each in self.project["triggers"].items()},
            {
                FIRST: {"type": WRITTEN, "database": "(default)"},
                second: {"type": kind, "database": "orders"},
            },
        )
        groups = [f"projects/demo-shop/databases/{d}/collectionGroups" for d in LOCATIONS]
        ttl = {f"{group}/_afterwrite_events/fields/expireAt" for group in groups}
        exempt = {f"{group}/_afterwrite_members/fields/time" for group in groups}
        self.assertEqual(set(self.project["ttl"]), ttl)
        self.assertEqual(set(self.project["unindexed"]), ttl | exempt)

    def test_a_source_build_plans_from_the_baked_in_file_and_shares_its_image(self) -> None:
        calls = self.deploy(plan(), "--source", str(REPOSITORY))
        self.assertEqual(only(calls, "run deploy").flags["source"], str(REPOSITORY))
        self.assertEqual(only(calls, "run jobs deploy").flags["image"], "built@sha256:1")
        self.assertEqual(
            (self.folder / "afterwrite-arguments").read_text(),
            f"triggers --json --config={REPOSITORY}/config/afterwrite.toml\n",
        )

    def test_odd_characters_in_a_pattern_reach_gcloud_as_data(self) -> None:
        self.deploy(plan(*(trigger(i, pattern) for i, pattern in enumerate(ODD_PATTERNS))))
        self.assertEqual(
            [each["patterns"] for each in self.project["triggers"].values()],
            [{"document": pattern} for pattern in ODD_PATTERNS],
        )
        self.assertFalse((self.folder / "x").exists())

    @unittest.skipUnless(os.environ.get("AFTERWRITE"), "AFTERWRITE names no binary")
    def test_the_real_binary_feeds_the_script(self) -> None:
        binary = os.environ["AFTERWRITE"]
        self.env["AFTERWRITE"] = str(Path(shutil.which(binary) or binary).resolve())
        config = f"--config={REPOSITORY}/config/afterwrite.toml"
        real = json.loads(self.execute(self.env["AFTERWRITE"], "triggers", "--json", config).stdout)
        self.project["databases"] = dict.fromkeys(real["databases"], "nam5")
        self.deploy({}, config)
        self.assertTrue(real["triggers"] and real["ttl"])
        self.assertEqual(
            {name: each["patterns"]["document"] for name, each in self.project["triggers"].items()},
            {f"{TRIGGERS}/afterwrite-{each['id']}": each["document"] for each in real["triggers"]},
        )
        self.assertEqual(
            len(self.project["unindexed"]),
            len(real["databases"]) * len(real["ttl"] + real["indexExemptions"]),
        )


class LaterRuns(Deployment):
    def test_a_second_run_creates_nothing_and_does_not_wait(self) -> None:
        wanted = plan(sweep=True, claims=True)
        self.deploy(wanted)
        self.project["triggers"][FIRST]["createTime"] = "2020-01-01T00:00:00Z"
        before = copy.deepcopy(self.project)
        calls = self.deploy(wanted)
        self.assertEqual(self.project, before)
        self.assertFalse({call.verb for call in calls} & {"create", "delete", "enable", "sleep"})
        self.assertFalse([command for command in commands(calls) if "firestore" in command])

    def test_a_stale_trigger_goes_after_the_wait_and_before_backfill(self) -> None:
        self.deploy(plan())
        self.assertEqual(
            commands(self.deploy(plan(trigger(2, "posts/*"))))[-6:],
            [
                "eventarc triggers create",
                "pubsub subscriptions update",
                "sleep",
                "eventarc triggers delete",
                "run jobs deploy",
                "run jobs execute",
            ],
        )
        self.assertEqual(list(self.project["triggers"]), [f"{TRIGGERS}/afterwrite-0000000002"])

    def test_the_trigger_of_a_database_that_is_no_longer_used_goes(self) -> None:
        self.deploy(plan(trigger(2, "b/*", "orders")))
        self.deploy(plan())
        self.assertEqual(list(self.project["triggers"]), [FIRST])

    def test_other_peoples_triggers_stay(self) -> None:
        ours = {"afterwrite-service": "afterwrite"}
        here = {"cloudRun": {"service": "afterwrite", "region": "us-central1"}}
        elsewhere = {"cloudRun": {"service": "afterwrite", "region": "asia-east1"}}
        sibling = {"afterwrite-service": "afterwrite-b"}
        bodies: Json = {
            f"{TRIGGERS}/afterwrite-00000000aa": {"destination": here},
            f"{TRIGGERS}/afterwrite-00000000bb": {"labels": ours, "destination": elsewhere},
            f"{TRIGGERS}/afterwrite-b-00000000cc": {"labels": sibling, "destination": here},
            f"{TRIGGERS}/a-workflow": {"labels": ours, "destination": {"workflow": "w"}},
        }
        others = {name: {"name": name} | body for name, body in bodies.items()}
        self.project["triggers"] = others
        self.deploy(plan())
        self.assertEqual(set(self.project["triggers"]), {*others, FIRST})

    def test_a_trigger_name_that_another_deployment_owns_stops_the_run(self) -> None:
        self.deploy(plan())
        self.assertEqual(changes(self.deploy(plan(), "--region", "asia-east1", status=1)), [])
        self.assertIn("owns the trigger afterwrite-0000000001", self.result.stderr)

    def test_a_run_after_an_interrupted_one_still_waits_and_sets_the_deadline(self) -> None:
        self.project["failures"]["pubsub subscriptions update"] = 1
        self.deploy(plan(), status=1)
        self.assertIn("sleep", commands(self.deploy(plan())))
        self.assertEqual(list(self.project["subscriptions"].values()), [{"deadline": "60"}])

    def test_a_ttl_policy_that_needs_repair_is_set_again(self) -> None:
        self.deploy(plan())
        (policy,) = self.project["ttl"].values()
        policy["ttlConfig"]["state"] = "NEEDS_REPAIR"
        self.assertIn("firestore fields ttls update", commands(self.deploy(plan())))

    def test_sweep_is_scheduled_only_while_a_rule_needs_it(self) -> None:
        self.deploy(plan(sweep=True), "--sweep-schedule", "0 * * * *")
        job = self.project["jobs"]["afterwrite-sweep"]
        (schedule,) = self.project["schedules"].values()
        self.assertEqual(job["flags"]["args"], "sweep,--leave-to-ttl")
        self.assertEqual(
            job["binding"], ["roles/run.invoker", f"serviceAccount:{account('sweep')}"]
        )
        self.assertEqual(schedule["schedule"], "0 * * * *")
        self.assertEqual(schedule["oauth-service-account-email"], account("sweep"))
        self.assertTrue(schedule["uri"].endswith("/us-central1/jobs/afterwrite-sweep:run"))

        self.deploy(plan())
        self.assertEqual(list(self.project["jobs"]), ["afterwrite-backfill"])
        self.assertEqual(self.project["schedules"], {})

    def test_users_can_be_updated_only_while_a_rule_needs_it(self) -> None:
        self.deploy(plan(claims=True))
        role = "projects/demo-shop/roles/afterwrite_claims"
        self.assertEqual(self.project["roles"][role]["permissions"], "firebaseauth.users.update")
        self.assertIn([role, f"serviceAccount:{account('service')}"], self.project["bindings"])
        self.assertIn("identitytoolkit.googleapis.com", self.project["apis"])

        self.deploy(plan())
        self.assertEqual(self.project["bindings"], BASE_BINDINGS)


class DryRun(Deployment):
    def test_it_changes_nothing_and_prints_what_a_real_run_does(self) -> None:
        odd = (trigger(i, pattern) for i, pattern in enumerate(ODD_PATTERNS))
        # First onto an empty project, then with things to remove.
        for wanted in (plan(*odd, sweep=True, claims=True), plan(trigger(99, "posts/*"))):
            before = copy.deepcopy(self.project)
            self.assertEqual(changes(self.deploy(wanted, "--dry-run")), [])
            self.assertEqual(self.project, before)
            printed = self.result.stdout.replace(
                "SUBSCRIPTION_OF_", "projects/demo-shop/subscriptions/eventarc-"
            )
            self.assertEqual(
                [shlex.split(line) for line in printed.splitlines()],
                [[w for w in call.argv if w != "--quiet"] for call in changes(self.deploy(wanted))],
            )


class Failures(Deployment):
    def test_permissions_that_are_slow_to_spread_are_waited_for(self) -> None:
        self.project["failures"]["eventarc triggers create"] = 2
        waits = [call.operands for call in self.deploy(plan()) if call.command == "sleep"]
        self.assertEqual(waits, [["10"], ["20"], ["120"]])
        self.assertEqual(list(self.project["triggers"]), [FIRST])

    def test_a_stale_trigger_stays_if_its_successor_cannot_be_created(self) -> None:
        self.deploy(plan())
        self.project["failures"]["eventarc triggers create"] = 99
        calls = self.deploy(plan(trigger(2, "posts/*")), status=1)
        self.assertEqual(list(self.project["triggers"]), [FIRST])
        self.assertNotIn("run jobs execute", commands(calls))

    def test_a_failed_read_or_backfill_fails_the_run_at_once(self) -> None:
        for command in (
            "services list",
            "firestore databases describe",
            "eventarc triggers list",
            "iam service-accounts list",
            "projects get-iam-policy",
            "firestore indexes fields list",
            "eventarc triggers describe",
            "run jobs list",
            "run jobs execute",
        ):
            with self.subTest(command):
                self.project["failures"] = {command: 1}
                self.assertEqual(self.deploy(plan(), status=1)[-1].command, command)

    def test_a_wrong_configuration_or_plan_never_reaches_gcloud(self) -> None:
        for wrong in ({}, plan(trigger(1, "a//b")), plan(trigger(1, "a/b\n"))):
            self.assertEqual(self.deploy(wrong, status=1), [])
        for script, status in (("true", 1), ("exit 2", 2)):
            self.install("afterwrite", script)
            self.assertEqual(self.deploy(plan(), status=status), [])

    def test_bad_usage_names_the_option(self) -> None:
        for options, message in (
            (["--name", "x" * 23], "--name takes"),
            (["--project", "a,b=c"], "--project needs"),
            (["--memory", "--dry-run"], "--memory needs a value"),
            (["--dryrun"], "unknown option --dryrun"),
            (["--dry-run=false"], "unknown option"),
            (["--source", ".", "--image", "app:1"], "one of --source and --image"),
            (["--source", ".", "--config", "other.toml"], "its own config/afterwrite.toml"),
            (["--source", "."], "has no Dockerfile"),
        ):
            with self.subTest(options):
                self.assertEqual(self.deploy(plan(), *options, status=2), [])
                self.assertIn(message, self.result.stderr)
