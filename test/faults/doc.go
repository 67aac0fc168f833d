// Package faults tests replication through crashes, hung links, lost slots,
// failovers and restores, on real servers.
package faults
