"""Stands in for gcloud and sleep: records each call, and keeps a project in a JSON file.

Like the real one, it refuses a disabled API, a second creation and a missing resource.
Usage: stand_in.py FOLDER PROGRAM ARGUMENT...
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

Json = dict[str, Any]

VERBS = {
    "add-iam-policy-binding",
    "create",
    "delete",
    "deploy",
    "describe",
    "enable",
    "execute",
    "get-iam-policy",
    "list",
    "remove-iam-policy-binding",
    "update",
}
APIS = {"projects": "cloudresourcemanager", "scheduler": "cloudscheduler"}


class Call:
    """A command line, taken apart."""

    def __init__(self, argv: list[str]) -> None:
        self.argv = argv
        words = [word for word in argv[1:] if not word.startswith("--")]
        end = next((i + 1 for i, word in enumerate(words) if word in VERBS), 0)
        self.verb = words[end - 1] if end else argv[0]
        if words[end : end + 1] == ["http"]:
            end += 1
        self.command = " ".join(words[:end]) or argv[0]
        self.operands = words[end:]
        self.pairs = [word[2:].partition("=")[::2] for word in argv if word.startswith("--")]
        self.flags = dict(self.pairs)

    def dictionary(self, flag: str) -> dict[str, str]:
        """A repeatable KEY=VALUE flag, split as `gcloud topic escaping` describes."""
        result: dict[str, str] = {}
        for text in (value for name, value in self.pairs if name == flag):
            delimiter = ","
            if text.startswith("^") and "^" in text[1:]:
                delimiter, text = text[1:].split("^", 1)
            for item in text.split(delimiter):
                key, value = item.split("=", 1)
                result[key] = value
        return result


def create(resources: Json, name: str, body: Json) -> None:
    if name in resources:
        sys.exit(f"ALREADY_EXISTS: {name}")
    resources[name] = {"name": name} | body


def answer(call: Call, state: Json) -> object:
    """Applies a call to the project, and returns its output. A KeyError means NOT_FOUND."""
    flags, name = call.flags, "".join(call.operands[:1])
    project = f"projects/{flags['project']}"
    location = f"{project}/locations/{flags.get('location')}"
    database = f"{project}/databases/{flags.get('database')}/"
    field = f"{database}collectionGroups/{flags.get('collection-group')}/fields/{name}"
    binding = [flags.get("role"), flags.get("member")]

    match call.command:
        case "services list":
            return [{"name": f"projects/1/services/{api}"} for api in state["apis"]]
        case "services enable":
            state["apis"] += call.operands
        case "firestore databases describe":
            return {"locationId": state["databases"][flags["database"]]}
        case "firestore indexes fields list":
            return [v for k, v in state["unindexed"].items() if k.startswith(database)]
        case "firestore indexes fields update":
            state["unindexed"][field] = {"name": field, "indexConfig": {}}
        case "firestore fields ttls list":
            return [v for k, v in state["ttl"].items() if k.startswith(database)]
        case "firestore fields ttls update":
            state["ttl"][field] = {"name": field, "ttlConfig": {"state": "CREATING"}}
        case "iam service-accounts list":
            return list(state["accounts"].values())
        case "iam service-accounts create":
            email = f"{name}@{flags['project']}.iam.gserviceaccount.com"
            create(state["accounts"], f"{project}/serviceAccounts/{email}", {})
        case "iam roles list":
            return list(state["roles"].values())
        case "iam roles create":
            create(state["roles"], f"{project}/roles/{name}", {"permissions": flags["permissions"]})
        case "projects get-iam-policy":
            return {"bindings": [{"role": r, "members": [m]} for r, m in state["bindings"]]}
        case "projects add-iam-policy-binding":
            state["bindings"].append(binding)
        case "projects remove-iam-policy-binding":
            state["bindings"].remove(binding)
        case "run deploy":
            state["services"][name] = {"image": flags.get("image", "built@sha256:1")}
        case "run services describe":
            return {"spec": {"template": {"spec": {"containers": [state["services"][name]]}}}}
        case "run services add-iam-policy-binding":
            state["services"][name]["binding"] = binding
        case "run jobs list":
            return list(state["jobs"].values())
        case "run jobs deploy":
            metadata = {"name": name, "labels": call.dictionary("labels")}
            state["jobs"].setdefault(name, {}).update(metadata=metadata, flags=flags)
        case "run jobs add-iam-policy-binding":
            state["jobs"][name]["binding"] = binding
        case "run jobs execute":
            return state["jobs"][name]
        case "run jobs delete":
            del state["jobs"][name]
        case "eventarc triggers list":
            return list(state["triggers"].values())
        case "eventarc triggers describe":
            return state["triggers"][f"{location}/triggers/{name}"]
        case "eventarc triggers create":
            subscription = f"{project}/subscriptions/eventarc-{name}"
            destination = {key: flags[f"destination-run-{key}"] for key in ("service", "region")}
            trigger = {
                "createTime": time.strftime("%Y-%m-%dT%H:%M:%S.123456789Z", time.gmtime()),
                "labels": call.dictionary("labels"),
                "destination": {"cloudRun": destination},
                "transport": {"pubsub": {"subscription": subscription}},
                "filters": call.dictionary("event-filters"),
                "patterns": call.dictionary("event-filters-path-pattern"),
            }
            create(state["triggers"], f"{location}/triggers/{name}", trigger)
            state["subscriptions"][subscription] = {"deadline": "10"}
        case "eventarc triggers delete":
            del state["triggers"][f"{location}/triggers/{name}"]
        case "pubsub subscriptions update":
            state["subscriptions"][name]["deadline"] = flags["ack-deadline"]
        case "scheduler jobs list":
            return list(state["schedules"].values())
        case "scheduler jobs create http":
            create(state["schedules"], f"{location}/jobs/{name}", flags)
        case "scheduler jobs update http":
            state["schedules"][f"{location}/jobs/{name}"].update(flags)
        case "scheduler jobs delete":
            del state["schedules"][f"{location}/jobs/{name}"]
        case _:
            sys.exit(f"the stand-in does not know `{call.command}`")
    return None


def main() -> None:
    folder, call = Path(sys.argv[1]), Call(sys.argv[2:])
    with (folder / "calls.jsonl").open("a") as log:
        print(json.dumps(call.argv), file=log)
    if call.command == "sleep":
        return

    # gcloud may read its input, so a loop that shares it would lose lines.
    sys.stdin.read()
    path = folder / "project.json"
    state = json.loads(path.read_text())
    group = call.command.split()[0]
    if group != "services" and f"{APIS.get(group, group)}.googleapis.com" not in state["apis"]:
        sys.exit(f"SERVICE_DISABLED: {group}")
    if state["failures"].get(call.command):
        state["failures"][call.command] -= 1
        path.write_text(json.dumps(state))
        sys.exit(f"UNAVAILABLE: {call.command}")
    try:
        print(json.dumps(answer(call, state)))
    except KeyError as missing:
        sys.exit(f"NOT_FOUND: {missing}")
    path.write_text(json.dumps(state))


if __name__ == "__main__":
    main()
