// Package frameworks runs the middleware under gin, echo and chi, with the manual's recipes.
package frameworks
