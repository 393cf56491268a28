# The server leads a process group of its own. The shell that starts it outlives a SIGTERM, so that to
# wait for that shell is to wait for the server. What the server prints is no acknowledgement.
start_server() {
    setsid sh -c 'trap : TERM; eval "$TREEFALL_SERVER"' >&2 &
    treefall_server=$!
    treefall_tries=0
    until (eval "$TREEFALL_READY") >/dev/null 2>&1; do
        if ! kill -0 "$treefall_server" 2>/dev/null; then
            echo 'the server ended before it was ready' >&2
            exit 1
        elif [ $((treefall_tries += 1)) = 3000 ]; then
            (eval "$TREEFALL_READY") >&2
            echo "the server was not ready after $treefall_tries tries" >&2
            stop_server KILL
            exit 1
        fi
        sleep 0.02
    done
}

stop_server() {
    if [ -n "$treefall_server" ]; then
        kill -s "${1:-TERM}" -- "-$treefall_server" 2>/dev/null || true
        wait "$treefall_server" 2>/dev/null || true
        treefall_server=
    fi
}

treefall_server=
