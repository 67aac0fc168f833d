// Package docs keeps the manual in step with the code. Whatever the code offers
// must be documented, and whatever the manual names must exist.
package docs
