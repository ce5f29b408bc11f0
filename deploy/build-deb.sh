#!/bin/sh
# Builds a Debian package for this machine's architecture, and prints its path. It needs dpkg-dev.
# Usage: build-deb.sh [FOLDER]    FOLDER holds a tercet, a tercetd and a tercet-manuals to use, in
#                                 place of new ones. The package is then left there too.
set -eu
umask 022
programs=${1:+$(cd "$1" && pwd)}
cd "$(dirname "$0")/.."

if [ -n "$programs" ]; then
    destination=$programs
    manuals=$programs/tercet-manuals
else
    cargo build --release --locked -p tercet-server -p tercet-client >&2
    destination=$(cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
    programs=$destination/release
    # With the whole workspace's features, it shares what the tests have built.
    cargo build --quiet --locked --workspace --bin tercet-manuals
    manuals=$destination/debug/tercet-manuals
fi
version=$("$programs/tercet" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
maintainer=${MAINTAINER:-Local build <builder@tercet.invalid>}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share/tercet
documents=$root/usr/share/doc/tercet
install -D -t "$root/usr/bin" "$programs/tercet" "$programs/tercetd"
strip --remove-section=.comment "$root"/usr/bin/*
install -D -m 644 -t "$root/usr/lib/systemd/system" deploy/systemd/*.service deploy/systemd/*.socket
install -D -m 644 -t "$share/drop-ins" deploy/systemd/drop-ins/*
install -D -t "$share/wireguard" deploy/wireguard/set-psk
install -m 644 -t "$share/wireguard" deploy/wireguard/wireguard.conf
install -D -t "$share/ipsec" deploy/ipsec/set-ppk deploy/ipsec/load-ppk
install -m 644 -t "$share" deploy/haproxy.cfg
install -t "$share" deploy/debian/keep-paths deploy/debian/restart-units
install -D -m 644 -t "$root/etc/tercet" deploy/tercetd.toml deploy/tercet.toml
echo "# One line for each client: its .pub line, then any of services=a,b publish=a,b keys=no" \
    >"$root/etc/tercet/authorized_keys"
"$manuals" "$root/usr/share"
gzip -9n "$root"/usr/share/man/man1/*

install -D -m 644 -t "$documents" README.md
cp -R docs "$documents/"
deploy/debian/make-copyright "$documents"
gzip -9n >"$documents/changelog.gz" <<END
tercet ($version) unstable; urgency=medium

  * Built from source. The repository's log lists the changes.

 -- $maintainer  $(date -uR ${SOURCE_DATE_EPOCH:+-d "@$SOURCE_DATE_EPOCH"})
END

# dpkg-shlibdeps insists on a source package's control file, though it may be empty.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/* | cut -d = -f 2-)
install -D -t "$root/DEBIAN" deploy/debian/postinst deploy/debian/prerm deploy/debian/postrm
printf '/etc/tercet/%s\n' tercetd.toml tercet.toml authorized_keys >"$root/DEBIAN/conffiles"
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
cat >"$root/DEBIAN/control" <<END
Package: tercet
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: $libraries, passwd, procps
Suggests: wireguard-tools
Section: net
Priority: optional
Description: quantum-safe tunnels and session keys
 A daemon and a client that agree on keys with X25519 and ML-KEM-768, hand
 them to applications, and carry TCP and UDP under AES-GCM. The protocol has
 had no outside review.
END

package=$destination/tercet_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
