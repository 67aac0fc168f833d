// Package monitoring tests the alert rules, the Grafana dashboard and the
// runbook against promtool, a real Prometheus and the demo.
package monitoring
