"""A log whose clients share syncs: python3 group_commit.py good|bad

A sync covers what was written before it began. `bad` takes it to cover what is written by its end.
"""

import json
import os
import sys
import threading
import zlib

IS_BAD = sys.argv[1] == "bad"
PROMISES = {"atomicity": "batches", "clients": 4, "io_errors": False, "value_lengths": [0, 40]}
appending, syncing, printing = threading.Lock(), threading.Lock(), threading.Lock()


class Store:
    def __init__(self, folder):
        self.file = os.open(folder + "/log", os.O_RDWR | os.O_CREAT)
        self.entries, self.pending, self.written, self.synced = {}, [], 0, 0
        # Each line's checksum goes on from that of the line before it.
        self.checksum = 0
        for line in os.pread(self.file, 1 << 24, 0).splitlines(keepends=True):
            checksum = zlib.crc32(line[8:], self.checksum)
            if line[:8] != b"%08x" % checksum or not line.endswith(b"\n"):
                break
            self.entries.update(json.loads(line[8:]))
            self.written, self.checksum = self.written + len(line), checksum
        os.ftruncate(self.file, self.written)
        os.fsync(self.file)

    def write(self, entries):
        with appending:
            line = json.dumps(entries).encode() + b"\n"
            self.checksum = zlib.crc32(line, self.checksum)
            self.written += os.pwrite(self.file, b"%08x" % self.checksum + line, self.written)
            self.entries.update(entries)
            end = self.written
        with syncing:
            if self.synced < end:
                covered = self.written
                os.fsync(self.file)
                self.synced = self.written if IS_BAD else covered

    def shown(self):
        entries = {**self.entries, **dict(self.pending)}
        return {key: value for key, value in entries.items() if value is not None}


def answer(request):
    global store
    op = request["op"]
    if op == "hello":
        return {"name": "group-commit", "promises": PROMISES}
    elif op == "open":
        store = Store(request["path"])
    elif op in ("put", "delete"):
        store.pending.append([request["key"], request.get("value")])
    elif op == "commit" and store.pending:
        store.write(store.pending)
        store.pending = []
    elif op == "write":
        store.write(request["entries"])
    elif op == "get":
        return {"value": store.shown().get(request["key"])}
    elif op == "range":
        start, end = request["from"], request["to"]
        entries = sorted(store.shown().items())
        return {"entries": [it for it in entries if start <= it[0] and (end is None or it[0] < end)]}
    elif op == "close":
        os.close(store.file)
    return {}


def reply(request):
    line = json.dumps({**answer(request), "id": request.get("id")})
    with printing:
        print(line, flush=True)


for line in sys.stdin:
    request = json.loads(line)
    if "client" in request:
        threading.Thread(target=reply, args=[request]).start()
    else:
        reply(request)
