// Package routing holds the whole-mesh tests of routing, overrides and the agent's listeners.
package routing
