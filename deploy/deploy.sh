#!/usr/bin/env bash
# `afterwrite deploy`, asking nothing. AFTERWRITE names another binary, such as one with handlers.
set -euo pipefail

afterwrite=${AFTERWRITE:-afterwrite}
if ! command -v "$afterwrite" >/dev/null; then
  echo "error: $afterwrite is not installed" >&2
  exit 2
fi
exec "$afterwrite" deploy --yes "$@"
