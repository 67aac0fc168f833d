// Package tables adopts tables in the styles that applications have, and runs their own SQL on a mesh.
package tables
