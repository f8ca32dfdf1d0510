"""`deploy` against the stand-in for gcloud."""

import copy
import json
import os
import shlex
from datetime import datetime

from stand_in import Call, Json
from support import (
    BINARY,
    COUNTER,
    EVERYTHING,
    OTHER,
    RELATIONS,
    REPOSITORY,
    WRITTEN,
    Deployment,
    account,
    changes,
    commands,
    new_project,
)

TRIGGERS = "projects/demo-shop/locations/nam5/triggers"
GROUPS = "projects/demo-shop/databases/(default)/collectionGroups"
UNTIL = f"{GROUPS}/offers/fields/until"
BASE_BINDINGS = [
    ["roles/datastore.user", f"serviceAccount:{account('service')}"],
    ["roles/eventarc.eventReceiver", f"serviceAccount:{account('trigger')}"],
    ["roles/run.builder", f"serviceAccount:{account('build')}"],
]


def first(calls: list[Call], command: str) -> Call:
    return next(call for call in calls if call.command == command)


def index(scope: str, **how: str) -> Json:
    return {"queryScope": scope, "fields": [{"fieldPath": "until"} | how]}


class FirstRun(Deployment):
    def test_the_service_is_private_on_h2c_with_least_privilege(self) -> None:
        service = first(self.deploy(), "run deploy")
        expected = {
            "args": "serve",
            "region": "us-central1",
            "no-allow-unauthenticated": "",
            "ingress": "internal",
            "use-http2": "",
            "concurrency": "1000",
            "memory": "512Mi",
            "service-account": account("service"),
            "update-env-vars": "GOOGLE_CLOUD_PROJECT=demo-shop",
        }
        self.assertEqual({key: service.flags.get(key) for key in expected}, expected)
        invoker = [["roles/run.invoker", f"serviceAccount:{account('trigger')}"]]
        self.assertEqual(
            self.project["bindings"], {"project": BASE_BINDINGS, "services/afterwrite": invoker}
        )
        self.assertRegex(self.result.stdout, r"canary .* handled in \d+ ms\nDeployed afterwrite")

    def test_a_trigger_sends_protobuf_retries_and_has_a_longer_deadline(self) -> None:
        flags = first(self.deploy(), "eventarc triggers create").flags
        self.assertEqual(flags["event-data-content-type"], "application/protobuf")
        self.assertEqual(flags["service-account"], account("trigger"))
        self.assertNotIn("max-retry-attempts", flags)
        deadlines = [each["ackDeadlineSeconds"] for each in self.project["subscriptions"].values()]
        self.assertEqual(deadlines, [60, 60])

    def test_each_database_gets_its_triggers_and_fields(self) -> None:
        self.use(EVERYTHING)
        self.deploy()
        plan = json.loads(self.execute(BINARY, "triggers", "--json").stdout)
        (orders,) = (each for each in plan["triggers"] if each["database"] == "orders")
        name = f"projects/demo-shop/locations/europe-west1/triggers/afterwrite-{orders['id']}"
        self.assertEqual(
            [each["value"] for each in self.project["triggers"][name]["eventFilters"]],
            [WRITTEN, "orders", "orders/*"],
        )
        self.assertEqual(len(self.project["ttl"]), 2 * len(plan["ttl"]))
        exempt = [name for name, each in self.project["fields"].items() if not each["indexConfig"]]
        self.assertEqual(len(exempt), 2 * len(plan["ttl"] + plan["indexExemptions"]))
        self.assertTrue(all("/collectionGroups/_afterwrite" in name for name in exempt))

    def test_a_collection_groups_index_is_added_to_those_that_the_field_has(self) -> None:
        self.use(EVERYTHING)
        ours = index("COLLECTION_GROUP", order="ASCENDING")
        automatic = [index("COLLECTION", order=order) for order in ("ASCENDING", "DESCENDING")]
        automatic.append(index("COLLECTION", arrayConfig="CONTAINS"))
        theirs = [index("COLLECTION_GROUP", order="DESCENDING")]
        for before, after in ((None, [*automatic, ours]), (theirs, [*theirs, ours]), ([], [])):
            if before is not None:
                self.project["fields"][UNTIL]["indexConfig"]["indexes"] = before
            self.deploy()
            self.assertEqual(self.project["fields"][UNTIL]["indexConfig"]["indexes"], after)
        self.assertIn("offers.until is exempt from indexing", self.output)

    def test_enterprise_edition_gets_indexes_and_no_exemption(self) -> None:
        self.use(EVERYTHING)
        for database in self.project["databases"].values():
            database["databaseEdition"] = "ENTERPRISE"
        self.deploy()
        self.assertEqual(self.project["fields"], {})
        self.assertTrue(self.project["ttl"])
        made = {
            (name.split("/")[5], each["queryScope"], each["fields"][0]["order"])
            for name, each in self.project["indexes"].items()
        }
        wanted = {("offers", "COLLECTION_GROUP", "ASCENDING")}
        self.assertEqual(made, wanted | {("_afterwrite_members", "COLLECTION", "DESCENDING")})
        self.assertEqual(changes(self.deploy()), [])

    def test_relations_get_their_indexes_a_trigger_for_their_jobs_and_a_sweep(self) -> None:
        self.use(RELATIONS)
        by_name = {"fieldPath": "__name__", "order": "DESCENDING"}
        teams = {"fieldPath": "teams", "arrayConfig": "CONTAINS"}
        games = [teams, {"fieldPath": "at", "order": "DESCENDING"}, by_name]
        likes = [teams | {"fieldPath": "by"}, by_name | {"order": "ASCENDING"}]
        for edition, wanted in (("STANDARD", [games]), ("ENTERPRISE", [games, likes])):
            self.project["databases"]["(default)"]["databaseEdition"] = edition
            self.deploy()
            self.assertEqual([each["fields"] for each in self.project["indexes"].values()], wanted)
            self.assertEqual(changes(self.deploy()), [])
        (by,) = (each for name, each in self.project["fields"].items() if name.endswith("/by"))
        added = by["indexConfig"]["indexes"][3:]
        self.assertEqual(added, [{"queryScope": "COLLECTION_GROUP", "fields": likes[:1]}])
        self.assertIn("_afterwrite/jobs.likes/_afterwrite_jobs/*", str(self.project["triggers"]))
        self.assertEqual(len(self.project["schedules"]), 1)

    def test_it_shows_the_plan_and_asks(self) -> None:
        for answer, status in (("", 2), ("\n", 1), ("no\n", 1)):
            self.assertEqual(changes(self.call(BINARY, "deploy", answer=answer, status=status)), [])
            self.assertIn(
                "Create a trigger on posts/*/likes/* in (default), for likes", self.output
            )
        self.call(BINARY, "deploy", answer="y\r\n")
        self.assertEqual(self.patterns(), {"posts/*/likes/*"})

    def test_the_project_comes_from_firebaserc_and_the_region_from_the_database(self) -> None:
        self.write("../.firebaserc", '{"projects": {"default": "shop", "test": "shop-t"}} // mine')
        for place, options, expected in (
            ("eur3", [], "shop, europe-west1"),
            ("asia-east1", ["--project", "test"], "shop-t, asia-east1"),
            ("nam5", ["--project", "other", "--region", "us-east1"], "other, us-east1"),
        ):
            self.project["databases"]["(default)"]["locationId"] = place
            self.deploy("--dry-run", *options)
            self.assertIn(f"deploy afterwrite in {expected}.", self.output)

    def test_a_region_without_cloud_scheduler_borrows_a_neighbours(self) -> None:
        self.use(EVERYTHING)
        self.project["databases"]["(default)"]["locationId"] = "europe-north1"
        self.deploy()
        ((name, schedule),) = self.project["schedules"].items()
        self.assertIn("/europe-west1/", name)
        self.assertIn("/europe-north1/", schedule["httpTarget"]["uri"])
        self.assertEqual(changes(self.deploy()), [])

    def test_an_emulator_never_vouches_for_a_real_project(self) -> None:
        self.deploy("--project=shop")
        self.assertRegex(self.output, "warning +canary +not sent")
        self.assertNotIn("was handled", self.output)

    def test_alerts_are_set_once_and_follow_their_recipients(self) -> None:
        self.deploy("--alerts", "ops@example.com")
        (channel,) = self.project["notificationChannels"]
        policies = self.project["alertPolicies"].values()
        self.assertEqual([each["notificationChannels"] for each in policies], [[channel]] * 3)
        self.assertNotIn("${", json.dumps(list(policies)))
        self.assertEqual(changes(self.deploy("--alerts", "ops@example.com") + self.deploy()), [])

        pager = "projects/demo-shop/notificationChannels/9"
        calls = self.deploy("--alerts", "ops@example.com", "--alerts", pager)
        self.assertEqual(commands(calls), ["PATCH"] * 3)
        policies = self.project["alertPolicies"].values()
        self.assertEqual(
            [each["notificationChannels"] for each in policies], [[channel, pager]] * 3
        )


class LaterRuns(Deployment):
    def test_a_second_run_changes_only_what_differs(self) -> None:
        self.use(EVERYTHING)
        self.deploy("--region", "us-east1")
        self.assertEqual(changes(self.deploy()), [])
        self.assertIn("Nothing to change for afterwrite in demo-shop, us-east1", self.output)
        hourly = ["--sweep-schedule", "0 * * * *"]
        self.assertEqual(commands(self.deploy(*hourly)), ["scheduler jobs update http"])
        self.project["services"]["us-east1/afterwrite"]["spec"]["template"]["spec"][
            "timeoutSeconds"
        ] = 5
        self.assertEqual(commands(self.deploy(*hourly, "--no-backfill")), ["run deploy"])
        self.assertIn("Update the service afterwrite (timeout)", self.output)

    def test_a_stale_trigger_goes_and_backfill_runs_once_the_new_one_has_started(self) -> None:
        self.deploy()
        self.use(OTHER)
        self.project["age_of_new_triggers"] = 117
        *_, deletion, _, backfill = changes(self.deploy())
        self.assertEqual([deletion.verb, backfill.verb], ["delete", "execute"])
        newest = max(each["createTime"] for each in self.project["triggers"].values())
        self.assertGreaterEqual(deletion.at, datetime.fromisoformat(newest).timestamp() + 120)
        self.assertEqual(self.patterns(), {"posts/*/votes/*"})

    def test_a_backfill_that_was_left_out_is_made_up_for(self) -> None:
        self.assertNotIn("run jobs execute", commands(self.deploy("--no-backfill")))
        self.assertEqual(commands(self.deploy()), ["run jobs execute"])

    def test_a_run_that_is_interrupted_at_any_step_is_finished_by_the_next(self) -> None:
        self.use(EVERYTHING)
        whole = [call.argv[1:4] for call in changes(self.deploy())]
        self.project, made = new_project(), []
        for _ in range(sum(not words[0].startswith("/") for words in whole) - 1):
            self.project["changes_left"] = 1
            made += changes(self.deploy(status=1))[:-1]
            self.assertIn("Run this again", self.output)
        self.project["changes_left"] = 1
        made += changes(self.deploy())
        self.assertEqual([call.argv[1:3] for call in made], [words[:2] for words in whole])
        self.assertEqual(changes(self.deploy()), [])

    def test_a_backfill_that_is_still_running_is_not_started_again(self) -> None:
        self.deploy()
        for status, expected in (("RUNNING", []), ("FAILED", ["run jobs execute"])):
            job = self.project["jobs"]["us-central1/afterwrite-backfill"]
            job["status"]["latestCreatedExecution"]["completionStatus"] = f"EXECUTION_{status}"
            self.assertEqual(commands(self.deploy()), expected)

    def test_a_service_that_was_opened_to_all_is_closed_by_an_update_too(self) -> None:
        self.deploy()
        private = copy.deepcopy(self.project["bindings"])
        for anyone in ("allUsers", "allAuthenticatedUsers"):
            self.project["bindings"]["services/afterwrite"].append(["roles/run.invoker", anyone])
        self.deploy("--memory=1Gi")
        self.assertEqual(self.project["bindings"], private)

    def test_someone_elses_service_or_job_of_the_same_name_stops_the_run(self) -> None:
        self.project["apis"].append("run.googleapis.com")
        for kind, name in (("services", "afterwrite"), ("jobs", "afterwrite-backfill")):
            self.project[kind] = {f"us-central1/{name}": {"metadata": {"name": name}}}
            self.assertEqual(changes(self.deploy(status=1)), [])
            self.assertIn(f"{name} exists, and is not this deployment's", self.output)
            self.project[kind] = {}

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
        self.project["triggers"] = {name: {"name": name} | body for name, body in bodies.items()}
        self.project["apis"].append("eventarc.googleapis.com")
        self.deploy("--region", "us-central1")
        self.assertLess(set(bodies), set(self.project["triggers"]))

    def test_a_trigger_name_that_another_deployment_owns_stops_the_run(self) -> None:
        self.deploy()
        self.assertEqual(changes(self.deploy("--region", "asia-east1", status=1)), [])
        self.assertIn("another deployment owns the trigger", self.output)

    def test_what_no_rule_needs_any_more_goes(self) -> None:
        self.use(EVERYTHING)
        self.deploy()
        role = "projects/demo-shop/roles/afterwrite_claims"
        self.assertEqual(
            self.project["roles"][role]["includedPermissions"], ["firebaseauth.users.update"]
        )
        self.assertIn(
            [role, f"serviceAccount:{account('service')}"], self.project["bindings"]["project"]
        )
        (schedule,) = self.project["schedules"].values()
        self.assertTrue(
            schedule["httpTarget"]["uri"].endswith("/us-central1/jobs/afterwrite-sweep:run")
        )
        invoker = [["roles/run.invoker", f"serviceAccount:{account('sweep')}"]]
        self.assertEqual(self.project["bindings"]["jobs/afterwrite-sweep"], invoker)

        self.use(COUNTER)
        self.deploy()
        self.assertEqual(self.project["bindings"]["project"], BASE_BINDINGS)
        self.assertEqual(list(self.project["jobs"]), ["us-central1/afterwrite-backfill"])
        self.assertEqual(self.project["schedules"], {})
        self.assertTrue(all(name.startswith(TRIGGERS) for name in self.project["triggers"]))


class DryRun(Deployment):
    def test_it_changes_nothing_and_prints_what_a_real_run_does(self) -> None:
        # First onto an empty project, then with things to remove.
        for rules in (EVERYTHING, OTHER):
            self.use(rules)
            before = copy.deepcopy(self.project)
            self.assertEqual(changes(self.deploy("--dry-run")), [])
            self.assertEqual(self.project, before)
            lines = self.result.stdout.splitlines()
            printed = [Call(shlex.split(line)) for line in lines if line.startswith("gcloud")]
            made = [call for call in changes(self.deploy()) if call.argv[0] == "gcloud"]
            for shown, call in zip(printed, made, strict=True):
                flags = [pair for pair in call.pairs if pair[0] not in {"quiet", "config"}]
                self.assertEqual((shown.command, shown.pairs), (call.command, flags))
                if not shown.operands[0].startswith(("BUILD_", "SUBSCRIPTION_")):
                    self.assertEqual(shown.operands, call.operands)


class Failures(Deployment):
    def test_a_permission_is_waited_for_only_while_it_may_be_spreading(self) -> None:
        self.project["failures"] = {
            "eventarc triggers create": [
                "Permission denied while using the Eventarc Service Agent"
            ],
            "builds submit": ["Permission 'storage.objects.get' denied"],
        }
        self.deploy()
        self.assertEqual(self.output.count("Trying again in 1 s"), 2)
        self.project["failures"] = {"run deploy": ["PERMISSION_DENIED: run.services.update"]}
        self.assertEqual(commands(self.deploy("--memory", "1Gi", status=1)), ["run deploy"])
        self.assertIn("PERMISSION_DENIED: run.services.update", self.result.stderr)

    def test_a_stale_trigger_stays_if_its_successor_cannot_be_created(self) -> None:
        self.deploy()
        self.use(OTHER)
        self.project["failures"]["eventarc triggers create"] = ["INVALID_ARGUMENT"]
        self.assertNotIn("run jobs execute", commands(self.deploy(status=1)))
        self.assertEqual(self.patterns(), {"posts/*/likes/*"})

    def test_a_failed_read_changes_nothing(self) -> None:
        self.use(EVERYTHING)
        self.deploy()
        for command in {call.command for call in self.deploy("--dry-run")}:
            with self.subTest(command):
                self.project["failures"] = {command: ["You do not have an active account"]}
                self.assertEqual(changes(self.deploy("--memory", "1Gi", status=1)), [])
                self.assertIn("active account", self.result.stderr)

    def test_a_database_that_cannot_be_used_stops_the_run(self) -> None:
        for databases, message in (
            ({}, "gcloud firestore databases create"),
            ({"(default)": {"type": "DATASTORE_MODE"}}, "Datastore mode"),
            ({"(default)": {"firestoreDataAccessMode": "DATA_ACCESS_MODE_DISABLED"}}, "MongoDB"),
        ):
            self.project["databases"] = databases
            self.assertEqual(changes(self.deploy(status=1)), [])
            self.assertIn(message, self.result.stderr)

    def test_a_service_with_other_rules_fails_the_run(self) -> None:
        self.write("afterwrite.toml", COUNTER + "where = 'doc.n > 1'")
        self.deploy(status=1)
        self.assertIn("differs from the rules here in likes", self.output)

    def test_an_empty_or_wrong_configuration_never_reaches_gcloud(self) -> None:
        for rules in ("", "# later\n", "database = 'orders'", "[counter.a]"):
            self.write("afterwrite.toml", rules)
            self.assertEqual(self.deploy(status=2), [])
            self.assertRegex(self.output, "remove every trigger|is wrong")

    def test_bad_usage_names_the_option(self) -> None:
        for options, message in (
            (["--name", "x" * 23], "--name takes"),
            (["--project", "a,b=c"], "--project needs"),
            (["--memory", "--dry-run"], "--memory"),
            (["--alerts", "ops"], "email address"),
            (["--source", ".", "--image", "app:1"], "cannot be used with"),
            (["--source", ".", "--config", "other.toml"], "its own config/afterwrite.toml"),
            (["--source", "."], "has no Dockerfile"),
        ):
            with self.subTest(options):
                self.assertEqual(self.deploy(*options, status=2), [])
                self.assertIn(message, self.result.stderr)

    def test_without_gcloud_it_says_where_to_get_it(self) -> None:
        (self.folder / "bin/gcloud").unlink()
        self.deploy(status=1)
        self.assertIn("gcloud is not installed", self.result.stderr)


class Wrapper(Deployment):
    def test_it_takes_its_options_and_asks_nothing(self) -> None:
        self.env |= {"AFTERWRITE": str(BINARY), "PATH": f"{self.env['PATH']}:{os.environ['PATH']}"}
        (self.work / "afterwrite.toml").rename(self.work / "rules.toml")
        options = """--project demo-shop --region=us-east1 --image app:1 --config rules.toml
            --name=n --memory 2Gi --memory 1Gi --max-instances default --no-backfill
            --sweep-schedule @daily"""
        calls = self.call(REPOSITORY / "deploy/deploy.sh", *options.split())
        service = first(calls, "run deploy")
        given = [service.flags[flag] for flag in ("region", "image", "memory", "max-instances")]
        self.assertEqual([*service.operands, *given], ["n", "us-east1", "app:1", "1Gi", "default"])
        self.assertFalse({"builds submit", "run jobs execute"} & set(commands(calls)))
