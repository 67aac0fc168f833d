// Package scenarios tests, against real Postgres and real agents, what a mesh
// makes of the application's SQL: races, reuse, odd tables and odd values.
package scenarios
