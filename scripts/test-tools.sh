#!/bin/sh
# Tests run against real programs and never skip. This installs the missing ones
# when run as root on Debian or Ubuntu, and names them anywhere else. As root it
# also brings the distribution's Postgres up to its newest minor release.
set -eu

PATH=$PATH:/usr/sbin
programs=
packages=

# need PROGRAM PACKAGE [OTHER NAME...]
need() {
	program=$1 package=$2
	shift 2
	for name in "$program" "$@"; do
		if command -v "$name" >/dev/null; then return; fi
	done
	programs="$programs $program"
	packages="$packages $package"
}

need pgbench postgresql
need redis-server redis-server
need promtool prometheus
need chromium chromium chromium-browser google-chrome '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome'
need curl curl
need nginx nginx-light
need node nodejs
need npm npm
# The race detector needs a C compiler.
need cc "gcc libc6-dev"
if [ "$(uname)" = Linux ]; then
	need systemd-analyze systemd
	need faketime faketime
	need ip iproute2
	# Debian's pgbench is a wrapper, which the client package installs alone.
	if [ -d /usr/share/postgresql-common ]; then need postgres postgresql /usr/lib/postgresql/*/bin/postgres; fi
fi

# Minor releases differ in what they allow, and users run the newest.
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
	export DEBIAN_FRONTEND=noninteractive
	apt-get update -qq || echo "The package lists could not be updated, so the ones at hand are used." >&2
	for server in /usr/lib/postgresql/*/bin/postgres; do
		if owner=$(dpkg-query --search "$server" 2>/dev/null); then
			apt-get install -qq --no-install-recommends --only-upgrade "${owner%%:*}"
		fi
	done
fi

if [ -n "$programs" ]; then
	echo "The tests need:$programs"
	if ! command -v apt-get >/dev/null; then
		echo "Install them with your package manager, put them on PATH, and run make again." >&2
		exit 1
	fi
	if [ "$(id -u)" != 0 ]; then
		echo "Install them with: sudo apt-get install --no-install-recommends$packages" >&2
		exit 1
	fi
	# shellcheck disable=SC2086
	apt-get install -qq --no-install-recommends $packages
fi

# Debian has no Helm. conda-forge's build saves minutes of compiling.
helm=$(cd "$(dirname "$0")/.." && pwd)/bin/helm helm_version=4.2.0
if [ ! -x "$helm/bin/helm" ]; then
	rm -rf "$helm"
	if command -v micromamba >/dev/null; then
		micromamba create -q -y -p "$helm" --override-channels -c conda-forge "kubernetes-helm=$helm_version"
	else
		GOBIN=$helm/bin go install "helm.sh/helm/v4/cmd/helm@v$helm_version"
	fi
fi

# The SDKs and the ORM that these tests run, as their lock files pin them.
for folder in clients frameworks; do
	(
		cd "$(dirname "$0")/../test/$folder"
		if ! cmp -s package-lock.json node_modules/.installed-lock.json; then
			npm ci
			cp package-lock.json node_modules/.installed-lock.json
		fi
	)
done
