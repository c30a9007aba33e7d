#!/usr/bin/env bash
# Moves 100 from account 1 in the resource "a" to account 1 in "b", with curl, jq and psql.
# It exits with 0 if that committed, 1 if it did not, and 3 if the outcome is unknown.
#
#   transfer.sh http://127.0.0.1:7401 cluster/token postgres://.../a postgres://.../b
#
# For a cluster with TLS, set CURL_CA_BUNDLE to its CA's certificate.
set -euo pipefail
usage='usage: transfer.sh NODE_URL TOKEN_FILE A_URL B_URL'
node=${1:?$usage} token=$(<"${2:?$usage}") a=${3:?$usage} b=${4:?$usage}

# The token goes in on stdin, which other users cannot see.
post() {
  curl --silent --show-error --header @- --header 'Content-Type: application/json' \
    --data "${2-}" "$node/v1/transactions$1" <<<"Authorization: Bearer $token"
}

# branch INDEX URL AMOUNT runs begin, the work and prepare on one connection, up to the first error.
# With \gset, psql takes it for an error if the UPDATE does not find exactly one account.
branch() {
  local work="UPDATE accounts SET balance = balance + $3 WHERE id = 1 RETURNING id \\gset"
  jq -r --argjson i "$1" --arg work "$work" '.branches[$i] | .begin[] + ";", $work, .prepare[] + ";"' <<<"$tx" |
    psql --no-psqlrc --quiet --set ON_ERROR_STOP=1 --output /dev/null "$2"
}

tx=$(post '' '{"resources":["a","b"],"guard":true,"timeout":"10s"}') || exit 1
if ! id=$(jq -er 'select(.branches).id' <<<"$tx" 2>/dev/null); then
  echo "the transaction could not begin: $tx" >&2
  exit 1
fi

end=abort
branch 0 "$a" -100 && branch 1 "$b" 100 && end=commit

# Asking again is always safe, on any node.
for _ in 1 2 3 4 5; do
  reply=$(post "/$id/$end") || reply='{}'
  case $(jq -r .outcome <<<"$reply") in
    committed) echo committed; exit 0 ;;
    aborted) jq -r '"aborted: " + .reason' <<<"$reply"; exit 1 ;;
  esac
  sleep 1
done
echo "unknown: ask later about $id"
exit 3
