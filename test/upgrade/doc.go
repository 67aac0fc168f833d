// Package upgrade tests that what the first release stored opens whole in this checkout.
package upgrade
