#!/usr/bin/env bash
# Deploys afterwrite to Cloud Run behind Eventarc. Each step starts from what the project
# already has, so running it again finishes an interrupted run.
#
# shellcheck disable=SC2016  # `$name` in single quotes is a jq variable.
set -euo pipefail

# Room for a cold start on top of the service's 8 s; Eventarc's default is 10 s.
readonly DEADLINE_SECONDS=60
readonly TRIGGER_START_SECONDS=120
readonly OWNER_LABEL=afterwrite-service

usage() {
  cat <<'EOF'
Usage: deploy.sh --region REGION (--source DIR | --image IMAGE) [OPTION...]

  --project ID           default: GOOGLE_CLOUD_PROJECT
  --region REGION        where the service and its jobs run
  --source DIR           build DIR's Dockerfile, with DIR/config/afterwrite.toml
  --image IMAGE          deploy an image that is already pushed
  --config FILE          the configuration that IMAGE holds
  --name NAME            the service, and the prefix of all else (afterwrite)
  --memory SIZE          of the service and its jobs (512Mi)
  --max-instances N      (10)
  --sweep-schedule CRON  when `expire` rules are applied, in UTC (*/15 * * * *)
  --no-backfill          leave out the last step
  --dry-run              read the project, print the changes, make none

Needs gcloud, jq and afterwrite. AFTERWRITE names another binary.
EOF
}

say() { printf '%s\n' "$*" >&2; }

fail() {
  say "error: $1"
  exit "${2:-1}"
}

misuse() { fail "$1 (see --help)" 2; }

parse_options() {
  project=${GOOGLE_CLOUD_PROJECT:-} region='' source='' image='' config=''
  name=afterwrite memory=512Mi max_instances=10 sweep_schedule='*/15 * * * *'
  backfill=true dry_run=false afterwrite=${AFTERWRITE:-afterwrite}

  local option variable
  while (($#)); do
    option=$1
    shift
    if [[ $option == --*=* ]]; then
      set -- "${option#*=}" "$@"
      option=${option%%=*}
    fi
    case $option in
      --project | --region | --source | --image | --config | --name | --memory | \
        --max-instances | --sweep-schedule)
        [[ -n ${1:-} && $1 != --* ]] || misuse "$option needs a value"
        variable=${option#--}
        printf -v "${variable//-/_}" %s "$1"
        shift
        ;;
      --no-backfill) backfill=false ;;
      --dry-run) dry_run=true ;;
      -h | --help)
        usage
        exit
        ;;
      *) misuse "unknown option $option" ;;
    esac
  done

  [[ $project =~ ^[a-z][a-z0-9-]+$ ]] || misuse "--project needs a project ID"
  [[ $region =~ ^[a-z][a-z0-9-]+$ ]] || misuse "--region needs a region, such as us-central1"
  # An account's ID has at most 30 characters, and the longest suffix takes 8.
  [[ $name =~ ^[a-z]([a-z0-9-]{0,20}[a-z0-9])?$ ]] ||
    misuse "--name takes up to 22 lowercase letters, digits and inner hyphens"
  [[ -n $source$image && (-z $source || -z $image) ]] || misuse "give one of --source and --image"
  if [[ -n $source ]]; then
    # Triggers must come from the file that the Dockerfile bakes in.
    [[ -z $config ]] || misuse "--source always uses its own config/afterwrite.toml"
    [[ -f $source/Dockerfile ]] || misuse "$source has no Dockerfile"
    config=$source/config/afterwrite.toml
  fi

  local tool
  for tool in gcloud jq "$afterwrite"; do
    command -v "$tool" >/dev/null || misuse "$tool is not installed"
  done
}

# gcloud gets no input, or it would swallow the lines of the loop that calls it.
cloud() { gcloud "$@" --project="$project" --quiet </dev/null; }

# Prints a command so that a shell would read it back unchanged.
show() {
  local word line='' plain='^[A-Za-z0-9_./:=,@-]+$' quote="'\\''"
  for word; do
    [[ $word =~ $plain ]] || word=\'${word//\'/$quote}\'
    line+=" $word"
  done
  printf '%s\n' "${line# }"
}

# Every change to the project goes through here.
change() {
  show gcloud "$@" --project="$project"
  $dry_run || cloud "$@" >/dev/null
}

# IAM takes minutes to learn of a new account, and of Eventarc's agent in a new project.
change_patiently() {
  local pause
  for pause in 10 20 40 80 160; do
    change "$@" && return
    say "Trying again in $pause s: new accounts and permissions take a while to spread."
    sleep "$pause"
  done
  change "$@"
}

# list API COMMAND...: its output as JSON. A dry run enables no API, and so sees nothing behind
# one that is off.
list() {
  local api=$1
  shift
  if $dry_run && ! api_is_on "$api"; then
    echo '[]'
  else
    cloud "$@" --format=json
  fi
}

# holds JSON FILTER [JQ_OPTION...]: whether any item passes the filter.
holds() {
  local answer
  answer=$(jq "${@:3}" "any(.[]; $2)" <<<"$1") || fail "gcloud's output is not as expected"
  [[ $answer == true ]]
}

# names JSON SUFFIX: whether any item's resource name ends so.
names() { holds "$1" '.name | endswith($suffix)' --arg suffix "$2"; }

api_is_on() { names "$enabled_apis" "/$1.googleapis.com"; }

planned() { jq -r "$@" <<<"$plan"; }

account() { echo "$name-$1@$project.iam.gserviceaccount.com"; }

read_plan() {
  plan=$("$afterwrite" triggers --json ${config:+"--config=$config"})
  # Later steps rely on this: a pattern fits on a line and holds no `//`.
  jq -e 'all(.sweep, .claims; type == "boolean") and all(.triggers[];
      (.id | test("\\A[0-9a-f]{10}\\z")) and (.document | test("\\A[ -.0-~]+(/[ -.0-~]+)*\\z"))
    )' <<<"${plan:-null}" >/dev/null || fail "the output of \`triggers --json\` is not as expected"
  sweep=$(planned .sweep)
  claims=$(planned .claims)
}

enable_apis() {
  local api wanted=(cloudresourcemanager eventarc firestore iam pubsub run) missing=()
  if $sweep; then wanted+=(cloudscheduler); fi
  if $claims; then wanted+=(identitytoolkit); fi
  if [[ -n $source ]]; then wanted+=(artifactregistry cloudbuild); fi

  enabled_apis=$(cloud services list --enabled --format=json)
  for api in "${wanted[@]}"; do
    api_is_on "$api" || missing+=("$api.googleapis.com")
  done
  if ((${#missing[@]})); then change services enable "${missing[@]}"; fi
}

# Gives each planned trigger its location and resource name, and sorts out those that exist.
survey_triggers() {
  local database description existing taken
  while IFS= read -r database; do
    description=$(cloud firestore databases describe --database="$database" --format=json) ||
      fail "cannot read the Firestore database $database; it must exist first"
    plan=$(planned --arg database "$database" --argjson description "$description" \
      '(.triggers[] | select(.database == $database)).location = $description.locationId')
  done < <(planned '.databases[]')

  existing=$(list eventarc eventarc triggers list --location=-)
  plan=$(printf '%s\n' "$plan" "$existing" | jq -s \
    --arg name "$name" --arg region "$region" --arg key "$OWNER_LABEL" '
    def place: [.location, .name];
    def among($others): place as $place | any($others[]; place == $place);
    (.[1] | map({
      name: (.name | split("/")[5]),
      location: (.name | split("/")[3]),
      ours: (.labels[$key] == $name
        and (.destination.cloudRun | .service == $name and .region == $region)),
      young: (.createTime > (now - 600 | todate))
    })) as $existing
    | .[0]
    | .triggers |= map(.name = "\($name)-\(.id)")
    | .triggers as $wanted
    | .missing = ($wanted | map(select(among($existing) | not)))
    | .stale = ($existing | map(select(.ours and (among($wanted) | not))))
    | .kept = ($existing | map(select(among($wanted))))')

  taken=$(planned '[.kept[] | select(.ours | not).name] | join(", ")')
  [[ -z $taken ]] ||
    fail "another deployment owns the trigger $taken; delete it, or choose another --name"
}

ensure_account() {
  local accounts
  accounts=$(list iam iam service-accounts list)
  names "$accounts" "/$(account "$1")" ||
    change iam service-accounts create "$name-$1" --display-name="$name $1"
}

# project_role ACCOUNT ROLE true|false: grants or revokes it.
project_role() {
  local member held=false bindings
  member=serviceAccount:$(account "$1")
  bindings=$(list cloudresourcemanager projects get-iam-policy "$project" | jq '.bindings? // []')
  if holds "$bindings" '.role == $role and .condition == null and any(.members[]; . == $member)' \
    --arg role "$2" --arg member "$member"; then
    held=true
  fi
  local binding=("$project" --member="$member" --role="$2" --condition=None)
  if $3 && ! $held; then
    change_patiently projects add-iam-policy-binding "${binding[@]}"
  elif $held && ! $3; then
    change projects remove-iam-policy-binding "${binding[@]}"
  fi
}

set_up_accounts() {
  ensure_account service
  ensure_account trigger
  project_role service roles/datastore.user true
  project_role trigger roles/eventarc.eventReceiver true

  # The predefined Firebase Auth role could also delete users and change sign-in settings.
  local role=${name//-/_}_claims roles
  if $claims; then
    roles=$(list iam iam roles list)
    names "$roles" "/$role" ||
      change iam roles create "$role" --title="$name claims" \
        --permissions=firebaseauth.users.update --stage=GA
  fi
  project_role service "projects/$project/roles/$role" "$claims"
}

set_up_fields() {
  local database=$1 unindexed expiring group field has_ttl path target
  unindexed=$(list firestore firestore indexes fields list --database="$database" |
    jq 'map(select(.indexConfig.indexes | length == 0))')
  expiring=$(list firestore firestore fields ttls list --database="$database" |
    jq 'map(select(.ttlConfig.state != "NEEDS_REPAIR"))')

  while IFS=$'\t' read -r has_ttl group field; do
    path=/collectionGroups/$group/fields/$field
    target=("$field" --collection-group="$group" --database="$database")
    if ! names "$unindexed" "$path"; then
      # These take minutes each, so wait only where a second change to the field follows.
      if $has_ttl; then
        change firestore indexes fields update "${target[@]}" --disable-indexes
      else
        change firestore indexes fields update "${target[@]}" --disable-indexes --async
      fi
    fi
    if $has_ttl && ! names "$expiring" "$path"; then
      change firestore fields ttls update "${target[@]}" --enable-ttl --async
    fi
  done < <(planned 'def row($ttl): "\($ttl)\t\(.collectionGroup)\t\(.field)";
    (.indexExemptions[] | row(false)), (.ttl[] | row(true))')
}

deploy_service() {
  # What the service and its jobs have in common.
  runtime=(--region="$region" --service-account="$(account service)" --cpu=1 --memory="$memory"
    --update-env-vars="GOOGLE_CLOUD_PROJECT=$project" --labels="$OWNER_LABEL=$name")

  local origin=--image=$image
  if [[ -n $source ]]; then origin=--source=$source; fi
  change run deploy "$name" "$origin" "${runtime[@]}" --args=serve \
    --no-allow-unauthenticated --ingress=internal --use-http2 --port=8080 --concurrency=1000 \
    --cpu-throttling --timeout="$DEADLINE_SECONDS" --max-instances="$max_instances"
  # Without this a trigger looks healthy while every delivery fails.
  change_patiently run services add-iam-policy-binding "$name" --region="$region" \
    --member="serviceAccount:$(account trigger)" --role=roles/run.invoker

  if [[ -n $source ]]; then
    image=BUILT_IMAGE
    $dry_run || image=$(cloud run services describe "$name" --region="$region" --format=json |
      jq -er '.spec.template.spec.containers[0].image')
  fi
}

create_triggers() {
  local trigger location database type document
  while IFS=$'\t' read -r trigger location database type document; do
    # `^//^` makes gcloud split on `//` in place of the commas that a pattern may hold.
    # Retries are on as long as no retry limit is given.
    change_patiently eventarc triggers create "$trigger" --location="$location" \
      --event-filters="type=$type" --event-filters="database=$database" \
      --event-filters-path-pattern="^//^document=$document" \
      --event-data-content-type=application/protobuf \
      --destination-run-service="$name" --destination-run-region="$region" \
      --service-account="$(account trigger)" --labels="$OWNER_LABEL=$name"
  done < <(planned '.missing[] | [.name, .location, .database, .eventType, .document] | join("\t")')
}

extend_deadlines() {
  local trigger location subscription
  while read -r trigger location; do
    subscription=SUBSCRIPTION_OF_$trigger
    if ! $dry_run; then
      subscription=$(cloud eventarc triggers describe "$trigger" --location="$location" \
        --format=json | jq -er .transport.pubsub.subscription) ||
        fail "the trigger $trigger has no subscription yet; run this again"
    fi
    change pubsub subscriptions update "$subscription" --ack-deadline="$DEADLINE_SECONDS"
  done < <(planned '.triggers[] | "\(.name) \(.location)"')
}

# Until a new trigger has started, only the stale one that it replaces sees changes.
retire_triggers() {
  local starting trigger location
  # A young trigger may come from a run that was interrupted during this wait.
  starting=$(planned '.missing != [] or any(.kept[]; .young)')
  if $starting; then
    show sleep "$TRIGGER_START_SECONDS"
    $dry_run || sleep "$TRIGGER_START_SECONDS"
  fi
  while read -r trigger location; do
    change eventarc triggers delete "$trigger" --location="$location"
  done < <(planned '.stale[] | "\(.name) \(.location)"')
}

schedule_sweep() {
  local job=$name-sweep schedules verb=create
  # No retries: the next scheduled run is one.
  change run jobs deploy "$job" --image="$image" "${runtime[@]}" \
    --args=sweep,--leave-to-ttl --task-timeout=1h --max-retries=0
  ensure_account sweep
  change_patiently run jobs add-iam-policy-binding "$job" --region="$region" \
    --member="serviceAccount:$(account sweep)" --role=roles/run.invoker

  schedules=$(list cloudscheduler scheduler jobs list --location="$region")
  if names "$schedules" "/$job"; then verb=update; fi
  change scheduler jobs "$verb" http "$job" --location="$region" \
    --schedule="$sweep_schedule" --time-zone=Etc/UTC --http-method=post \
    --uri="https://run.googleapis.com/v2/projects/$project/locations/$region/jobs/$job:run" \
    --oauth-service-account-email="$(account sweep)"
}

remove_sweep() {
  local job=$name-sweep jobs schedules
  jobs=$(list run run jobs list --region="$region")
  holds "$jobs" '.metadata | .name == $job and .labels[$key] == $name' \
    --arg job "$job" --arg key "$OWNER_LABEL" --arg name "$name" || return 0

  # The job goes last, since it is how a later run knows to look for a schedule.
  schedules=$(list cloudscheduler scheduler jobs list --location="$region")
  if names "$schedules" "/$job"; then change scheduler jobs delete "$job" --location="$region"; fi
  change run jobs delete "$job" --region="$region"
}

run_backfill() {
  # A retry resumes where the last attempt stopped.
  change run jobs deploy "$name-backfill" --image="$image" "${runtime[@]}" \
    --args=backfill --task-timeout=24h --max-retries=3
  if $backfill; then change run jobs execute "$name-backfill" --region="$region" --wait; fi
}

main() {
  parse_options "$@"
  read_plan
  enable_apis
  survey_triggers
  set_up_accounts
  local database
  while IFS= read -r database; do
    set_up_fields "$database"
  done < <(planned '.databases[]')
  deploy_service
  create_triggers
  extend_deadlines
  retire_triggers
  if $sweep; then schedule_sweep; else remove_sweep; fi
  run_backfill
  if $dry_run; then say "Dry run: nothing was changed."; else say "Deployed $name to $project."; fi
}

main "$@"
