// Package dashboard tests the web pages of a whole mesh in a real browser.
package dashboard
