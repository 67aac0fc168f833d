// Package requests tests the enforcing of keys from the outside. What the
// gateway and the middleware share, it tests through both.
package requests
