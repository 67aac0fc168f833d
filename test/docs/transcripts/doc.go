// Package transcripts keeps the output that the manual shows true. It plays the manual's story on
// two regions, and compares what is printed with each code block that follows <!-- output: NAME -->.
// After a change that is meant, rewrite those blocks with: go -C test test ./docs/transcripts -update
package transcripts
