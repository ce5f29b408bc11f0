#!/bin/sh
# Builds tercet, and shows it working on this machine: one key, and one request through a tunnel.
# Usage: quickstart.sh [FOLDER]    FOLDER holds a tercet and a tercetd to try, in place of new ones.
set -eu

step() { printf '\n== %s\n' "$1"; }
fail() { printf 'quickstart: %s\n' "$1" >&2; exit 1; }

programs=${1:+$(cd "$1" && pwd)}
cd "$(dirname "$0")/.."

step "Building (a few minutes, the first time)"
command -v cargo >/dev/null || fail "cargo is not on the PATH; install Rust first"
cargo build --release --locked -p tercet-server -p tercet-client
built=$(cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')/release
PATH=${programs:-$built}:$PATH

work=$(mktemp -d)
started=
clean_up() {
    for id in $started; do kill "$id" 2>/dev/null || true; done
    wait
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 1' INT TERM
rustc --edition 2024 -o "$work/hello_service" server/examples/hello_service.rs
cd "$work"

# Starts a program in the background, and sets $address to the one that it prints.
start() {
    name=$1
    shift
    : >"$name.out"
    "$@" >"$name.out" 2>"$name.log" &
    started="$started $!"
    tries=0
    until read -r _ _ address <"$name.out"; do
        tries=$((tries + 1))
        if [ "$tries" -gt 300 ] || ! kill -0 "$!" 2>/dev/null; then
            cat "$name.log" >&2
            fail "$name did not start"
        fi
        sleep 0.1
    done
    echo "$name listens on $address"
}

step "Making identities for the daemon and the client"
tercet keygen alice --name alice
tercet keygen bob --name bob
cp bob.pub authorized_keys

step "Starting an example service, and the daemon in front of it"
start hello_service ./hello_service
start tercetd tercetd --listen 127.0.0.1:0 --identity alice --authorized-keys authorized_keys \
    --key-dir keys --service "hello=$address"
export TERCET_IDENTITY=bob TERCET_SERVER_KEY=alice.pub

step "Agreeing on a key (a throwaway, so it is shown)"
client_key=$(tercet key "$address")
daemon_key=$(cat keys/bob/*.key)
echo "The client holds $client_key"
echo "The daemon holds $daemon_key"
if [ -z "$client_key" ] || [ "$client_key" != "$daemon_key" ]; then
    fail "the keys differ"
fi

step "Sending a request through the tunnel"
reply=$(printf 'GET /tercet HTTP/1.1\r\n\r\n' | tercet pipe "$address" hello)
echo "$reply"
case $reply in
*"asked: GET /tercet"*) ;;
*) fail "that is not the service's reply" ;;
esac

step "It works: both ends hold the same key, and the tunnel carried the request"
