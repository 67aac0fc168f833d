#!/bin/sh
# Takes an agent of docker-compose.multiregion.yml off the shared network, or puts it back.
set -eu

usage() {
	echo "usage: make compose-cut|compose-heal REGION=us-east|eu-west|ap-south" >&2
	exit 2
}

action=${1:-} region=${2:-}
case $region in
us-east) address=172.29.70.12 ;;
eu-west) address=172.29.70.22 ;;
ap-south) address=172.29.70.32 ;;
*) usage ;;
esac

case $action in
cut)
	docker network disconnect idemesh_mesh "idemesh-agent-$region-1"
	;;
heal)
	docker network connect --ip "$address" --alias "agent-$region" --alias "agent.$region.mesh" idemesh_mesh "idemesh-agent-$region-1"
	;;
*) usage ;;
esac
