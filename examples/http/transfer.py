#!/usr/bin/python3
"""Moves 100 from account 1 in the resource "a" to account 1 in "b".

usage: transfer.py NODE_URL TOKEN_FILE A_URL B_URL

It needs psycopg2 (in Debian, python3-psycopg2), and exits with 0 if the transfer committed,
1 if it did not, and 3 if the outcome is unknown. For a cluster with TLS, set SSL_CERT_FILE
to its CA's certificate.
"""
import json
import sys
import time
from contextlib import closing
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import psycopg2

if len(sys.argv) != 5:
    sys.exit(__doc__)
node, token_file, a, b = sys.argv[1:]
headers = {"Authorization": "Bearer " + Path(token_file).read_text().strip(), "Content-Type": "application/json"}


def post(path, **body):
    """Returns the reply, or else a problem, whose "detail" is the cause."""
    try:
        with urlopen(Request(f"{node}/v1/transactions{path}", json.dumps(body).encode(), headers), timeout=30) as reply:
            return json.load(reply)
    except HTTPError as problem:
        if problem.headers.get_content_type() == "application/problem+json":
            return json.load(problem)
        return {"detail": f"{problem}: {problem.read(200).decode(errors='replace').strip()}"}
    except (OSError, HTTPException) as error:
        return {"detail": str(error)}


def run(branch, url, amount):
    with closing(psycopg2.connect(url)) as connection:
        connection.autocommit = True  # the node's statements begin and end the transaction
        cursor = connection.cursor()
        for statement in branch["begin"]:
            cursor.execute(statement)
        cursor.execute("UPDATE accounts SET balance = balance + %s WHERE id = 1", [amount])
        if cursor.rowcount != 1:
            raise LookupError("there is no such account")
        for statement in branch["prepare"]:
            cursor.execute(statement)


tx = post("", resources=["a", "b"], guard=True, timeout="10s")
if "branches" not in tx:
    sys.exit(tx["detail"])
try:
    run(tx["branches"][0], a, -100)
    run(tx["branches"][1], b, +100)
    end = "commit"
except (psycopg2.Error, LookupError) as error:
    print(error, file=sys.stderr)
    end = "abort"

for _ in range(5):  # asking again is always safe, on any node
    reply = post(f"/{tx['id']}/{end}")
    if reply.get("outcome") == "committed":
        print("committed")
        sys.exit(0)
    if reply.get("outcome") == "aborted":
        print("aborted:", reply["reason"])
        sys.exit(1)
    time.sleep(1)
print("unknown: ask later about", tx["id"])
sys.exit(3)
