"""A Treefall driver for PostgreSQL, which it runs on a Unix socket in the folder.

    treefall run --driver 'python3 postgres.py fsync=off'

Each argument is a setting of the server. `initdb` and `postgres` must be on the path, and they refuse
to run as root.
"""

import json
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

SETTINGS = [
    "listen_addresses=",
    "shared_buffers=1MB",
    "max_connections=5",
    "autovacuum=off",
    "dynamic_shared_memory_type=sysv",
    *sys.argv[1:],
]
PROMISES = {
    "atomicity": "batches",
    "atomic_write_unit": 512,
    "key_lengths": [0, 1000],
    "io_errors": False,
}


class Server:
    def __init__(self, folder):
        data = folder / "data"
        if not data.exists():
            flags = ["--auth=trust", "--username=test", "--wal-segsize=1", "--locale=C"]
            subprocess.run(["initdb", *flags, data], check=True, stdout=sys.stderr)
        # A crash can leave these empty. Whoever restarts a server removes them.
        for lock in [data / "postmaster.pid", folder / ".s.PGSQL.5432.lock"]:
            lock.unlink(missing_ok=True)
        flags = [f"--{setting}" for setting in SETTINGS]
        command = ["postgres", "-D", data, "-k", folder, *flags]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        while not self.connect(folder):
            if self.process.poll() is not None:
                raise RuntimeError("the server did not start")
            time.sleep(0.01)
        self.query("create table if not exists kv (k bytea primary key, v bytea)")
        self.query("begin")

    def connect(self, folder):
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(str(folder / ".s.PGSQL.5432"))
            self.stream = connection.makefile("rwb")
            self.send(b"", struct.pack("!I", 3 << 16) + b"user\0test\0database\0postgres\0\0")
        except (OSError, RuntimeError):
            return False
        return True

    def send(self, kind, body):
        """Returns the rows that come before the server is ready again."""
        self.stream.write(kind + struct.pack("!I", len(body) + 4) + body)
        self.stream.flush()
        rows, error = [], None
        while header := self.stream.read(5):
            body = self.stream.read(int.from_bytes(header[1:], "big") - 4)
            if header[:1] == b"D":
                rows.append(body[6:].decode())
            elif header[:1] == b"E":
                error = next(it[1:].decode() for it in body.split(b"\0") if it[:1] == b"M")
            elif header[:1] == b"Z":
                break
        if error or not header:
            raise RuntimeError(error or "the server has closed the connection")
        return rows

    def query(self, text):
        return self.send(b"Q", text.encode() + b"\0")

    def entries(self, condition):
        pair = "encode(k, 'hex') || ',' || encode(v, 'hex')"
        rows = self.query(f"select {pair} from kv where {condition} order by k")
        return [row.split(",") for row in rows]

    def close(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait()


def answer(server, op, request):
    key, value, low, high = (f"'\\x{request.get(it)}'" for it in ["key", "value", "from", "to"])
    if op == "get":
        return {"value": next((value for _, value in server.entries(f"k = {key}")), None)}
    if op == "range":
        below = "true" if request["to"] is None else f"k < {high}"
        return {"entries": server.entries(f"k >= {low} and {below}")}
    if op == "put":
        server.query(f"insert into kv values ({key}, {value}) on conflict (k) do update set v = {value}")
    elif op == "delete":
        server.query(f"delete from kv where k = {key}")
    elif op == "commit":
        server.query("commit; begin")
    elif op == "close":
        server.close()
    return {}


def main():
    server = None
    for line in sys.stdin:
        request, reply = json.loads(line), {}
        try:
            if request["op"] == "hello":
                reply = {"name": "postgres", "promises": PROMISES}
            elif request["op"] == "open":
                server = Server(Path(request["path"]))
            else:
                reply = answer(server, request["op"], request)
        except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
            reply = {"error": str(error)}
        print(json.dumps(reply), flush=True)


main()
