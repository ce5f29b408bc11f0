#!/bin/sh
# Builds a Debian package for this machine's architecture, and prints its path. It needs dpkg-dev.
set -eu
umask 022
cd "$(dirname "$0")/.."

cargo build --release --locked -p tercet-server -p tercet-client >&2
target=$(cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
version=$("$target/release/tercet" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
install -D -s -t "$root/usr/bin" "$target/release/tercet" "$target/release/tercetd"
install -D -m 644 -t "$root/lib/systemd/system" deploy/systemd/*
install -D -m 644 -t "$root/etc/tercet" deploy/tercetd.toml
install -D -t "$root/usr/share/tercet/wireguard" deploy/wireguard/set-psk
install -m 644 -t "$root/usr/share/tercet/wireguard" deploy/wireguard/wireguard.conf
install -m 644 -t "$root/usr/share/tercet" deploy/haproxy.cfg
install -D -m 644 -t "$root/usr/share/doc/tercet" README.md
cp -R docs "$root/usr/share/doc/tercet/"
cat LICENSE-MIT LICENSE-APACHE >"$root/usr/share/doc/tercet/copyright"
echo "# One line for each client: its .pub line, then any of services=a,b publish=a,b keys=no" \
    >"$root/etc/tercet/authorized_keys"
cargo run --quiet --locked -p tercet-manuals -- "$root/usr/share"
gzip -9n "$root"/usr/share/man/man1/*

# dpkg-shlibdeps insists on a source package's control file, though it may be empty.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/* | cut -d = -f 2-)
install -D -t "$root/DEBIAN" deploy/debian/postinst deploy/debian/prerm
printf '/etc/tercet/%s\n' tercetd.toml authorized_keys >"$root/DEBIAN/conffiles"
cat >"$root/DEBIAN/control" <<EOF
Package: tercet
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-Local build <root@localhost>}
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: $libraries, passwd, procps
Section: net
Priority: optional
Description: quantum-safe tunnels and session keys
 A daemon and a client that agree on keys with X25519 and ML-KEM-768, hand
 them to applications, and carry TCP traffic under AES-GCM. The protocol has
 had no outside review.
EOF

package=$target/tercet_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
