"""Secrets and permissions for the rules that call outside Firestore."""

from stand_in import ACCESSOR, environment
from support import COUNTER, OUTSIDE, PUSH, Deployment, account, changes, commands

ROLE = "projects/demo-shop/roles/afterwrite_calls"
MEMBER = f"serviceAccount:{account('service')}"


class Calls(Deployment):
    def mounted(self) -> list[set[str]]:
        """The secrets of the service, and of each job."""
        return [
            {variable["name"] for variable in environment(each) if "valueFrom" in variable}
            for kind in ("services", "jobs")
            for each in self.project[kind].values()
        ]

    def readable(self) -> set[str]:
        held = self.project["bindings"]
        return {
            name
            for name in self.project["secrets"]
            if [ACCESSOR, MEMBER] in held.get(f"secrets/{name}", [])
        }

    def test_a_missing_secret_stops_it_before_any_change(self) -> None:
        self.use(OUTSIDE)
        self.assertEqual(changes(self.deploy(status=1)), [])
        self.assertIn("lacks PUSH_KEY, SLACK_URL", self.output)
        self.assertIn("gcloud services enable secretmanager.googleapis.com", self.output)
        self.assertIn("gcloud secrets create PUSH_KEY", self.output)

    def test_the_service_gets_what_its_rules_need_and_loses_it_with_them(self) -> None:
        self.add_secrets("PUSH_KEY", "SLACK_URL", "UNRELATED")
        self.use(OUTSIDE)
        self.deploy()
        self.assertEqual(self.mounted(), [{"PUSH_KEY", "SLACK_URL"}] * 3)
        self.assertEqual(self.readable(), {"PUSH_KEY", "SLACK_URL"})
        self.assertEqual(
            self.project["roles"][ROLE]["includedPermissions"],
            ["cloudmessaging.messages.create", "pubsub.topics.publish"],
        )
        held = [role for role, member in self.project["bindings"]["project"] if member == MEMBER]
        self.assertEqual(held, ["roles/datastore.user", ROLE])
        self.assertIn("fcm.googleapis.com", self.project["apis"])
        self.assertEqual(changes(self.deploy()), [])

        self.use(PUSH)
        order = commands(self.deploy())
        for late in ("secrets remove-iam-policy-binding", "iam roles update"):
            self.assertLess(order.index("run deploy"), order.index(late))
        self.assertEqual((self.mounted(), self.readable()), ([{"PUSH_KEY"}] * 3, {"PUSH_KEY"}))
        self.assertEqual(
            self.project["roles"][ROLE]["includedPermissions"], ["cloudmessaging.messages.create"]
        )

        self.use(COUNTER)
        order = commands(self.deploy())
        self.assertLess(
            order.index("run deploy"), order.index("projects remove-iam-policy-binding")
        )
        self.assertEqual((self.mounted(), self.readable()), ([set(), set()], set()))
        self.assertNotIn([ROLE, MEMBER], self.project["bindings"]["project"])
        self.assertEqual(changes(self.deploy()), [])

    def test_a_secret_that_someone_else_has_mounted_stays(self) -> None:
        self.add_secrets("PUSH_KEY", "HANDLERS")
        self.use(PUSH)
        self.deploy()
        self.project["bindings"]["secrets/HANDLERS"] = [[ACCESSOR, MEMBER]]
        own = {"name": "HANDLERS", "valueFrom": {"secretKeyRef": {"name": "HANDLERS", "key": "1"}}}
        environment(*self.project["services"].values()).append(own)
        self.use(COUNTER)
        self.deploy()
        self.assertEqual((self.mounted()[0], self.readable()), ({"HANDLERS"}, {"HANDLERS"}))
