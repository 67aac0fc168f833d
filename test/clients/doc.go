// Package clients runs real SDKs and servers against the gateway, and the manual's recipes.
// scripts/test-tools.sh installs them. Every one is pointed at loopback, with its telemetry off.
package clients
