#!/usr/bin/env bash
# The machine that a case runs on: how to set it up, and how to observe it. Each case sources this.
set -Eeuo pipefail
shopt -s inherit_errexit
locate_failure() { echo "failed at line ${BASH_LINENO[-2]} of the case" >&2; }
trap locate_failure ERR
trap '[ $? -eq 0 ] || journalctl --no-hostname --output short-precise --unit "tercet*" --lines 40 >&2 || true' EXIT

CONFIG=/etc/tercet/tercetd.toml
STATE=/var/lib/tercet
DAEMON="127.0.0.1 --server-key $STATE/identity.pub"
# The ports of the echo service, of the tunnel to it, and of its visitors.
ECHO=7000 FORWARD=7001 VISIT=7002

# --- Assertions. `! command` would not stop a script.

fail() { echo "$1" >&2; return 1; }
not() { if "$@"; then fail "this should have failed: $*"; fi; }
same() { [ "$1" = "$2" ] || fail "expected '$2', but found '$1'"; }
holds() { [[ $1 == *"$2"* ]] || fail "expected '$2' in '$1'"; }

eventually() {
    local deadline=$((SECONDS + 20))
    until "$@" 2>/dev/null; do
        [ "$SECONDS" -lt "$deadline" ] || { fail "this never held: $*"; return; }
        sleep 0.02
    done
}

# --- Units

property() { systemctl show --value --property "$2" "$1"; }
is() { same "$(property "$1" "$2")" "$3"; }
has_restarted() { [ "$(property "$1" NRestarts)" -ge "$2" ]; }
has_left() { [ "$(property "$1" MainPID)" != "$2" ] && is "$1" ActiveState active; }
journal() { journalctl --sync && journalctl --quiet --output cat --unit "$@"; }
logged() { holds "$(journal "$1" "${@:3}")" "$2"; }

# Gives a unit a drop-in with these lines in [Service], in place of any earlier one.
drop_in() {
    mkdir -p "/etc/systemd/system/$1.service.d"
    printf '%s\n' '[Service]' "${@:2}" >"/etc/systemd/system/$1.service.d/case.conf"
    systemctl daemon-reload
}

# Gives a unit one of the package's drop-ins.
shipped_drop_in() {
    install -D -m 644 -t "/etc/systemd/system/$1.service.d" "/usr/share/tercet/$2"
    systemctl daemon-reload
}

as() { setpriv --reuid "$1" --regid "$1" --init-groups "${@:2}"; }

# Runs a command as a running unit's user, with that unit's view of the files.
within() {
    local user
    user=$(property "$1" User)
    nsenter --target "$(property "$1" MainPID)" --mount setpriv --reuid "$user" --regid "$user" --init-groups "${@:2}"
}

# --- Setting up

# Installs PACKAGE, and sets up a daemon, a client named bob, and an echo service. Nothing of tercet's starts.
set_up() {
    dpkg --install "/share/${PACKAGE:-today}.deb" >/dev/null
    as tercet tercet keygen "$STATE/client" --name bob >/dev/null 2>&1
    authorize "$STATE/client.pub"
    configure "service.echo = '127.0.0.1:$ECHO'" "publish.web = '127.0.0.1:$VISIT'" "key-dir = '$STATE/keys'"
    arguments forward-echo "$DAEMON echo --listen 127.0.0.1:$FORWARD"
    arguments publish-web "$DAEMON web --target 127.0.0.1:$ECHO"
    arguments key-backup "$DAEMON --label backup --every 200ms --out $STATE/backup.key"
    systemd-run --quiet socat "TCP-LISTEN:$ECHO,fork,reuseaddr,backlog=128" PIPE
    eventually echoes "$ECHO"
}

authorize() { echo "$(<"$1") publish=web" >>/etc/tercet/authorized_keys; }
configure() { printf '%s\n' "$@" >>"$CONFIG"; }
arguments() { echo "ARGUMENTS=$2" >"/etc/tercet/$1.conf"; }

start_all() {
    systemctl start tercetd
    systemctl start tercet-forward@echo tercet-publish@web tercet-key@backup
    eventually echoes "$VISIT"
}

# --- Traffic

# Whether a line comes back on this descriptor. A write to a reset connection must not end the case.
carries() (
    echo hello >&"$1" && read -r -t 10 -u "$1" reply && [ "$reply" = hello ]
)
echoes() ( exec 3<>"/dev/tcp/127.0.0.1/$1" && carries 3 )
refuses_connections() { holds "$(echoes "$1" 2>&1)" refused; }

# Whether the connection on this descriptor has ended, or does so within 5 s.
is_cut() { same "$(read -r -t 5 -u "$1" _ 2>/dev/null || echo $?)" 1; }
is_reset() { holds "$(read -r -t 5 -u "$1" _ 2>&1)" 'reset by peer'; }

# Whether bob gets through on a fresh connection to the daemon. SERVICE and PSK are optional.
gets_in() {
    # shellcheck disable=SC2086 # several words
    [ "$(echo hello | tercet pipe $DAEMON "${SERVICE:-echo}" --identity "$STATE/client" ${PSK:+--psk "$PSK"})" = hello ]
}

has_new_key() { [ "$(<"$1")" != "$2" ]; }
rotates() { eventually test -s "$1" && eventually has_new_key "$1" "$(<"$1")"; }

milliseconds() { echo $((${EPOCHREALTIME/./} / 1000)); }

# Runs a command while new connections to a port follow one another. Sets GAP to the longest time
# between two that were answered, in milliseconds, and LOST and REFUSED to counts of the rest.
under_load() {
    local load
    rm -f /run/load /run/enough
    (
        until [ -e /run/enough ]; do
            if outcome=$(echoes "$1" 2>&1); then outcome=ok; fi
            echo "$(milliseconds) ${outcome//$'\n'/ }" >>/run/load
            sleep 0.01
        done
    ) &
    load=$!
    eventually is_answered_after 0
    "${@:2}"
    eventually is_answered_after "$(milliseconds)"
    touch /run/enough
    wait "$load"
    # shellcheck disable=SC2034 # for the case
    read -r GAP LOST REFUSED < <(awk '
        $2 == "ok" { if (last && $1 - last > gap) gap = $1 - last; last = $1; next }
        /refused/ { refused++; next }
        { lost++ }
        END { print gap + 0, lost + 0, refused + 0 }' /run/load)
}

is_answered_after() { awk -v time="$1" '$1 > time && $2 == "ok" { count++ } END { exit count < 3 }' /run/load; }
report_load() { echo "measured: $1: a gap of $GAP ms, $LOST reset, $REFUSED refused"; }
