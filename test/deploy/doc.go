// Package deploy tests what is shipped. With no Docker engine, kubelet or
// systemd at hand, it runs each deployment's own files and commands as local
// processes, and changes only their addresses and paths.
package deploy
