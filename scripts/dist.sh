#!/bin/sh
# Usage: scripts/dist.sh VERSION DIRECTORY
# Writes an archive for each platform, and their checksums.
set -eu

version=${1:?there is no git history to take a version from: run make dist VERSION=v1.2.3}
mkdir -p "$2"
out=$(cd "$2" && pwd)
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

export CGO_ENABLED=0
build() { go build -trimpath -ldflags "-s -w -X main.version=$version" -o "$1" ./cmd/idemesh; }

mkdir -p "$work/common/completions" "$work/common/deploy"
build "$work/idemesh"
"$work/idemesh" completion bash >"$work/common/completions/idemesh.bash"
"$work/idemesh" completion zsh >"$work/common/completions/_idemesh"
"$work/idemesh" completion fish >"$work/common/completions/idemesh.fish"
cp -R LICENSE README.md docs "$work/common"
# The docs link to these.
for file in idempotency/example_test.go internal/sandbox/demo/payments/refunds.go; do
	mkdir -p "$work/common/${file%/*}"
	cp "$file" "$work/common/$file"
done
cp -RL deploy/idemesh.example.yaml deploy/systemd deploy/helm deploy/kubernetes deploy/prometheus deploy/grafana "$work/common/deploy"

# Unpacked by root, the files must not belong to whoever has the builder's id.
owner='--uid 0 --gid 0'
if tar --version | grep -q GNU; then owner='--owner=0 --group=0'; fi

for platform in ${PLATFORMS:-linux_amd64 linux_arm64 darwin_amd64 darwin_arm64}; do
	name=idemesh_${version}_$platform
	cp -R "$work/common" "$work/$name"
	(export GOOS="${platform%_*}" GOARCH="${platform#*_}" && build "$work/$name/idemesh")
	# shellcheck disable=SC2086
	tar $owner -czf "$out/$name.tar.gz" -C "$work" "$name"
done

cd "$out"
sum='shasum -a 256'
if command -v sha256sum >/dev/null; then sum=sha256sum; fi
$sum "idemesh_${version}"_*.tar.gz | tee SHA256SUMS
