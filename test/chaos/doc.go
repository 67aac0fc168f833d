// Package chaos runs a mesh under load through a seeded schedule of faults,
// and then holds the tables and queues against the application's own ledger.
// The seed fixes the faults and the plays; how they interleave is up to the machine.
package chaos
