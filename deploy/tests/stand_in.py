"""Stands in for gcloud: records each call, and keeps a project in a JSON file.

Like the real one, it refuses a disabled API, a second creation and a missing resource.
Its arguments are the folder of that file, and then gcloud's.
"""

import fcntl
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

Json = dict[str, Any]

READS = {"describe", "get-iam-policy", "list", "print-access-token"}
VERBS = READS | {
    "add-iam-policy-binding",
    "create",
    "delete",
    "deploy",
    "enable",
    "execute",
    "remove-iam-policy-binding",
    "submit",
    "update",
}
APIS = {
    "artifacts": "artifactregistry",
    "builds": "cloudbuild",
    "projects": "cloudresourcemanager",
    "scheduler": "cloudscheduler",
    "secrets": "secretmanager",
}
SCHEDULERS = ["asia-east1", "europe-west1", "us-central1", "us-east1"]
ACCESSOR = "roles/secretmanager.secretAccessor"
TOKEN = "the-users-token"


class Call:
    """A command line, taken apart. A REST call is its method and its path."""

    def __init__(self, argv: list[str], at: float = 0) -> None:
        self.argv, self.at = argv, at
        words = [word for word in argv[1:] if not word.startswith("--")]
        end = next((i + 1 for i, word in enumerate(words) if word in VERBS), 0)
        self.verb = words[end - 1] if end else argv[0]
        if words[end : end + 1] == ["http"]:
            end += 1
        self.command = " ".join(words[:end]) or argv[0]
        self.operands = words[end:]
        self.pairs = [word[2:].partition("=")[::2] for word in argv if word.startswith("--")]
        self.flags = dict(self.pairs)

    def dictionaries(self, flag: str) -> list[dict[str, str]]:
        """Each use of a KEY=VALUE,... flag."""
        texts = (value for name, value in self.pairs if name == flag)
        return [dict(item.split("=", 1) for item in text.split(",")) for text in texts]

    def dictionary(self, flag: str) -> dict[str, str]:
        return {key: value for each in self.dictionaries(flag) for key, value in each.items()}


@contextmanager
def project_in(folder: str, argv: list[str]) -> Iterator[Json]:
    """Records a call, and lends it the project. Reads come several at once, and may be killed."""
    path = f"{folder}/project.json"
    with open(f"{folder}/calls.jsonl", "a") as log:
        fcntl.flock(log, fcntl.LOCK_EX)
        print(json.dumps([argv, time.time()]), file=log, flush=True)
        with open(path) as file:
            before = file.read()
        state = json.loads(before)
        try:
            yield state
        finally:
            if (after := json.dumps(state)) != before:
                with open(f"{path}.new", "w") as file:
                    file.write(after)
                os.replace(f"{path}.new", path)


def ago(seconds: float = 0) -> str:
    return datetime.fromtimestamp(time.time() - seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def create(resources: Json, name: str, body: Json) -> None:
    if name in resources:
        sys.exit(f"ERROR: ALREADY_EXISTS: {name}")
    resources[name] = {"name": name} | body


def under(resources: Json, prefix: str) -> list[Json]:
    return [resource for name, resource in resources.items() if name.startswith(prefix)]


def policy(call: Call, state: Json, resource: str) -> Json:
    bindings = state["bindings"].setdefault(resource, []) if call.verb not in READS else []
    binding = [call.flags.get("role"), call.flags.get("member")]
    if call.verb == "add-iam-policy-binding":
        email = str(binding[1]).removeprefix("serviceAccount:")
        if not any(name.endswith(f"/{email}") for name in state["accounts"]):
            sys.exit(f"ERROR: INVALID_ARGUMENT: Service account {email} does not exist.")
        bindings += [] if binding in bindings else [binding]
    elif call.verb == "remove-iam-policy-binding":
        bindings.remove(binding)
    held = state["bindings"].get(resource, [])
    return {"bindings": [{"role": role, "members": [member]} for role, member in held]}


def mounted(call: Call, state: Json, former: list[Json]) -> list[Json]:
    """The variables that come from Secret Manager."""
    gone = call.flags.get("remove-secrets", "").split(",")
    kept = {each["name"]: each for each in former if "valueFrom" in each}
    for name, source in call.dictionary("update-secrets").items():
        secret, version = source.split(":")
        kept[name] = {"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": version}}}
    variables = [each for name, each in kept.items() if name not in gone]
    reader = [ACCESSOR, f"serviceAccount:{call.flags['service-account']}"]
    for secret in (each["valueFrom"]["secretKeyRef"]["name"] for each in variables):
        if reader not in state["bindings"].get(f"secrets/{secret}", []):
            sys.exit(f"ERROR: Permission denied on secret: {secret}")
    return variables


def environment(resource: Json) -> list[Json]:
    """Of a service or a job."""
    while "containers" not in resource and resource:
        resource = resource.get("spec") or resource.get("template") or {}
    variables: list[Json] = resource["containers"][0]["env"] if resource else []
    return variables


def task(call: Call, state: Json, former: Json) -> Json:
    """What a service and a job have in common."""
    flags = call.flags
    if ":rules-" in flags["image"] and flags["image"] not in state["images"]:
        sys.exit(f"ERROR: Image '{flags['image']}' not found.")
    plain = [{"name": k, "value": v} for k, v in call.dictionary("update-env-vars").items()]
    container = {
        "image": flags["image"],
        "args": flags["args"].split(","),
        "env": plain + mounted(call, state, environment(former)),
        "resources": {"limits": {"cpu": flags["cpu"], "memory": flags["memory"]}},
    }
    return {"containers": [container], "serviceAccountName": flags["service-account"]}


def run(call: Call, state: Json, name: str) -> object:
    flags = call.flags
    key = f"{flags['region']}/{name}"
    metadata = {"name": name, "labels": call.dictionary("labels")}
    ready = {"conditions": [{"type": "Ready", "status": "True", "lastTransitionTime": ago()}]}
    match call.command.split()[1:]:
        case [kind, "list"]:
            return under(state[kind], key)
        case [kind, verb] if verb.endswith(("-policy", "-binding")):
            return policy(call, state, f"{kind}/{state[kind][key]['metadata']['name']}")
        case ["deploy"]:
            held = state["bindings"].get(f"services/{name}", [])
            held[:] = [binding for binding in held if binding[1] != "allUsers"]
            spec = task(call, state, state["services"].get(key, {}))
            spec["containerConcurrency"] = int(flags["concurrency"])
            spec["timeoutSeconds"] = int(flags["timeout"])
            protocol = "h2c" if "use-http2" in flags else "http1"
            spec["containers"][0]["ports"] = [
                {"name": protocol, "containerPort": int(flags["port"])}
            ]
            scale = {"annotations": {"autoscaling.knative.dev/maxScale": flags["max-instances"]}}
            state["services"][key] = {
                "metadata": metadata
                | {"annotations": {"run.googleapis.com/ingress": flags["ingress"]}},
                "spec": {"template": {"metadata": scale, "spec": spec}},
                "status": ready,
            }
        case ["jobs", "deploy"]:
            limits = {
                "timeoutSeconds": flags["task-timeout"],
                "maxRetries": int(flags["max-retries"]),
            }
            job = state["jobs"].setdefault(key, {"status": ready})
            job["metadata"] = metadata
            spec = task(call, state, job) | limits
            job["spec"] = {"template": {"spec": {"template": {"spec": spec}}}}
        case ["jobs", "execute"]:
            last = {"completionStatus": "EXECUTION_SUCCEEDED", "creationTimestamp": ago()}
            state["jobs"][key]["status"]["latestCreatedExecution"] = last
        case ["jobs", "delete"]:
            del state["jobs"][key]
            state["bindings"].pop(f"jobs/{name}", None)
        case _:
            sys.exit(f"the stand-in does not know `{call.command}`")
    return None


def firestore(call: Call, state: Json, name: str, project: str) -> object:
    flags = call.flags
    if call.command == "firestore databases list":
        return [{"name": f"{project}/databases/{k}"} | v for k, v in state["databases"].items()]
    is_enterprise = state["databases"][flags["database"]].get("databaseEdition") == "ENTERPRISE"
    database = f"{project}/databases/{flags['database']}/"
    group = f"{database}collectionGroups/{flags.get('collection-group')}"
    field = f"{group}/fields/{name}"
    match call.command.removeprefix("firestore "):
        case "indexes fields list":
            return under(state["fields"], database)
        case "indexes fields update" if is_enterprise:
            sys.exit("ERROR: Enterprise databases are not allowed to update field configuration")
        case "indexes fields update":
            state["fields"][field] = {"name": field, "indexConfig": {}}
        case "indexes composite list":
            return under(state["indexes"], database)
        case "indexes composite create":
            columns = call.dictionaries("field-config")
            index = {
                "queryScope": flags["query-scope"].upper().replace("-", "_"),
                "fields": [
                    {"fieldPath": c["field-path"], "order": c["order"].upper()}
                    if "order" in c
                    else {"fieldPath": c["field-path"], "arrayConfig": c["array-config"].upper()}
                    for c in columns
                ],
                "state": "READY",
            }
            # Firestore ends every index with the name.
            if columns[-1]["field-path"] != "__name__":
                last = columns[-1].get("order", "ascending").upper()
                index["fields"] = [*index["fields"], {"fieldPath": "__name__", "order": last}]
            create(state["indexes"], f"{group}/indexes/{len(state['indexes'])}", index)
        case "fields ttls list":
            return under(state["ttl"], database)
        case "fields ttls update":
            state["ttl"][field] = {"name": field, "ttlConfig": {"state": "CREATING"}}
        case _:
            sys.exit(f"the stand-in does not know `{call.command}`")
    return None


def build(call: Call, state: Json, folder: str) -> None:
    """Keeps what it was sent in builds/N."""
    (context,) = call.operands
    with open(call.flags["config"]) as file:
        recipe = json.load(file)
    with open(f"{context}/Dockerfile") as file:
        base = next(line.split()[1] for line in file if line.startswith("FROM"))
    account = recipe["serviceAccount"].rpartition("/")[2]
    if ["roles/run.builder", f"serviceAccount:{account}"] not in state["bindings"]["project"]:
        sys.exit("ERROR: the build's account may not read its source")
    if "pkg.dev" in base and base not in state["images"]:
        sys.exit(f"ERROR: manifest for {base} not found")
    os.makedirs(f"{folder}/builds", exist_ok=True)
    shutil.copytree(context, f"{folder}/builds/{len(state['images'])}", dirs_exist_ok=True)
    state["images"][recipe["images"][0]] = f"sha256:{len(state['images'])}"


def answer(call: Call, state: Json, folder: str) -> object:
    """Applies a call to the project, and returns its output. A KeyError means NOT_FOUND."""
    flags, name = call.flags, "".join(call.operands[:1])
    project = f"projects/{flags['project']}"
    location = f"{project}/locations/{flags.get('location')}"

    match call.command.split():
        case ["run", *_]:
            return run(call, state, name)
        case ["firestore", *_]:
            return firestore(call, state, name, project)
        case ["projects", _]:
            return policy(call, state, "project")
        case ["builds", "submit"]:
            build(call, state, folder)
        case ["services", "list"]:
            return [{"name": f"projects/1/services/{api}"} for api in state["apis"]]
        case ["services", "enable"]:
            state["apis"] += call.operands
        case ["iam", "service-accounts", "list"]:
            return list(state["accounts"].values())
        case ["iam", "service-accounts", "create"]:
            email = f"{name}@{flags['project']}.iam.gserviceaccount.com"
            create(state["accounts"], f"{project}/serviceAccounts/{email}", {})
        case ["iam", "service-accounts", "enable"]:
            del state["accounts"][f"{project}/serviceAccounts/{name}"]["disabled"]
        case ["iam", "roles", "list"]:
            return [{"name": role} for role in state["roles"]]
        case ["iam", "roles", "describe"]:
            return state["roles"][f"{project}/roles/{name}"]
        case ["iam", "roles", "update"]:
            role = state["roles"][f"{project}/roles/{name}"]
            role["includedPermissions"] = flags["permissions"].split(",")
        case ["secrets", "list"]:
            return [{"name": f"projects/1/secrets/{secret}"} for secret in state["secrets"]]
        case ["secrets", _]:
            return policy(call, state, f"secrets/{state['secrets'][name]['name']}")
        case ["iam", "roles", "create"]:
            permissions = {"includedPermissions": flags["permissions"].split(",")}
            create(state["roles"], f"{project}/roles/{name}", permissions)
        case ["artifacts", "repositories", "list"]:
            return under(state["repositories"], location)
        case ["artifacts", "repositories", "create"]:
            create(state["repositories"], f"{location}/repositories/{name}", {})
        case ["artifacts", "docker", "tags", "list"]:
            return [
                {"tag": f"p/tags/{image.rpartition(':')[2]}", "version": f"p/versions/{digest}"}
                for image, digest in state["images"].items()
                if image.startswith(name)
            ]
        case ["eventarc", "triggers", "list"]:
            return list(state["triggers"].values())
        case ["eventarc", "triggers", "describe"]:
            return state["triggers"][f"{location}/triggers/{name}"]
        case ["eventarc", "triggers", "create"]:
            subscription = f"{project}/subscriptions/eventarc-{flags['location']}-{name}-sub-1"
            destination = {key: flags[f"destination-run-{key}"] for key in ("service", "region")}
            filters = call.dictionary("event-filters") | call.dictionary(
                "event-filters-path-pattern"
            )
            trigger = {
                "createTime": ago(state["age_of_new_triggers"]),
                "labels": call.dictionary("labels"),
                "destination": {"cloudRun": destination},
                "transport": {"pubsub": {"subscription": subscription}},
                "eventFilters": [{"attribute": k, "value": v} for k, v in filters.items()],
            }
            create(state["triggers"], f"{location}/triggers/{name}", trigger)
            create(state["subscriptions"], subscription, {"ackDeadlineSeconds": 10})
        case ["eventarc", "triggers", "delete"]:
            trigger = state["triggers"].pop(f"{location}/triggers/{name}")
            state["subscriptions"].pop(trigger["transport"]["pubsub"]["subscription"], None)
        case ["pubsub", "subscriptions", "list"]:
            return list(state["subscriptions"].values())
        case ["pubsub", "subscriptions", "update"]:
            state["subscriptions"][name]["ackDeadlineSeconds"] = int(flags["ack-deadline"])
        case ["scheduler", "locations", "list"]:
            return [{"locationId": location} for location in SCHEDULERS]
        case ["scheduler", *_] if flags["location"] not in SCHEDULERS:
            sys.exit("ERROR: INVALID_ARGUMENT: not a valid location")
        case ["scheduler", "jobs", "list"]:
            return under(state["schedules"], location)
        case ["scheduler", "jobs", verb, "http"]:
            if verb == "create":
                create(state["schedules"], f"{location}/jobs/{name}", {})
            token = {"serviceAccountEmail": flags["oauth-service-account-email"]}
            state["schedules"][f"{location}/jobs/{name}"].update(
                schedule=flags["schedule"],
                timeZone=flags["time-zone"],
                httpTarget={"uri": flags["uri"], "oauthToken": token},
            )
        case ["scheduler", "jobs", "delete"]:
            del state["schedules"][f"{location}/jobs/{name}"]
        case _:
            sys.exit(f"the stand-in does not know `{call.command}`")
    return None


def main() -> None:
    folder, call = sys.argv[1], Call(["gcloud", *sys.argv[2:]])
    with project_in(folder, call.argv) as state:
        group = call.command.split()[0]
        api = f"{APIS.get(group, group)}.googleapis.com"
        if group not in {"auth", "services"} and api not in state["apis"]:
            sys.exit(f"ERROR: SERVICE_DISABLED: {group}")
        if state["failures"].get(call.command):
            sys.exit(f"ERROR: {state['failures'][call.command].pop()}")
        if call.verb not in READS:
            state["changes_left"] -= 1
            if state["changes_left"] < 0:
                sys.exit("ERROR: Command killed by keyboard interrupt")
        try:
            print(TOKEN if group == "auth" else json.dumps(answer(call, state, folder)))
        except KeyError as missing:
            sys.exit(f"ERROR: NOT_FOUND: {missing}")
