"""A driver for SQLite: treefall run --driver 'python3 sqlite.py [SYNCHRONOUS]'

It passes with `extra`, the default here. With `full`, SQLite's own default, a commit can be lost.
"""

import json
import sqlite3
import sys

SYNCHRONOUS = sys.argv[1] if sys.argv[1:] else "extra"
PROMISES = {
    "atomicity": "batches",
    "atomic_write_unit": 512,
    "safe_creation": True,
    "commit_retries": False,  # A failed commit ends the transaction.
    "aborts": True,
    "maintenance": ["vacuum"],
}
database = None


def answer(request):
    global database
    op = request["op"]
    key, value, start, end = (
        None if request.get(field) is None else bytes.fromhex(request[field])
        for field in ("key", "value", "from", "to")
    )
    if op == "hello":
        return {"name": "sqlite", "promises": PROMISES}
    elif op == "open":
        database = sqlite3.connect(request["path"] + "/db")
        database.execute("pragma page_size = 1024")
        database.execute("pragma synchronous = " + SYNCHRONOUS)
        database.execute("create table if not exists entries (key primary key, value)")
    elif op == "put":
        database.execute("replace into entries values (?, ?)", (key, value))
    elif op == "delete":
        database.execute("delete from entries where key = ?", (key,))
    elif op == "get":
        row = database.execute("select value from entries where key = ?", (key,)).fetchone()
        return {"value": row and row[0].hex()}
    elif op == "range":
        rows = database.execute(
            "select * from entries where key >= :start and (:end is null or key < :end) order by key",
            {"start": start, "end": end},
        )
        return {"entries": [[key.hex(), value.hex()] for key, value in rows]}
    elif op == "commit":
        database.commit()
    elif op == "abort":
        database.rollback()
    elif op == "maintain":
        database.commit()
        database.execute("vacuum")
    elif op == "close":
        database.close()
    return {}


for line in sys.stdin:
    try:
        reply = answer(json.loads(line))
    except sqlite3.Error as error:
        reply = {"error": str(error)}
    print(json.dumps(reply), flush=True)
