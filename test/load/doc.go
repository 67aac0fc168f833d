// Package load holds only tests: pgbench plays an application in three
// regions while their agents are killed, and the application's own record is
// the judge of the compensations.
package load
