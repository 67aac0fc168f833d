// Package network tests a mesh whose regions reach only each other's agents and gateways.
// The test in network namespaces needs Linux, root and iproute2, so it has the build tag long.
package network
