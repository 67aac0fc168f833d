// Package simulation plays seeded histories of one key through the ledger's rules, and checks every promise.
// Handlers write to tables, capture lags behind them and behind the merge, and agents, slots and databases fail.
// The checks know what the handlers really did, and share no code with the rules.
package simulation
