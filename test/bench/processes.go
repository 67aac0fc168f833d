package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// All of this reads Linux's /proc.

// megabytes returns a figure of a process's memory: VmHWM, the most it has had, or VmRSS.
func megabytes(p *os.Process, figure string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid))
	if err != nil {
		return 0, err
	}
	_, after, _ := strings.Cut(string(status), figure+":")
	var kilobytes float64
	_, err = fmt.Sscan(after, &kilobytes)
	return kilobytes / 1024, err
}

// usage is the processor time that each part of each side has used so far.
type usage map[part]time.Duration

type part struct{ side, job string }

// The sides of a pair.
const origin, receiver = "origin", "receiver"

func (p *pair) usage() usage {
	if p.mesh != nil {
		return meshUsage(p.mesh)
	}
	u := usage{}
	u.addServer(origin, p.source.Server)
	u.addServer(receiver, p.target.Server)
	return u
}

func meshUsage(m *localmesh.Mesh) usage {
	u := usage{}
	for i, side := range []string{origin, receiver} {
		u.addServer(side, m.Regions[i].DB.Server)
		if agent := m.Regions[i].Process(); agent != nil {
			u[part{side, "agent"}] = processorTime(strconv.Itoa(agent.Pid))
		}
	}
	return u
}

// addServer counts a session that has ended under the rest of Postgres.
func (u usage) addServer(side string, s *pgserver.Server) {
	const rest = "rest of Postgres"
	pid := strconv.Itoa(s.Process().Pid)
	u[part{side, rest}] = processorTime(pid)
	dirs, _ := filepath.Glob("/proc/[0-9]*") // The pattern is well formed.
	for _, dir := range dirs {
		child := filepath.Base(dir)
		if statField(child, parentAt) != pid {
			continue
		}
		title, _ := os.ReadFile(dir + "/cmdline")
		job := rest
		for prefix, name := range jobs {
			if strings.HasPrefix(string(title), "postgres: "+prefix) {
				job = name
			}
		}
		u[part{side, job}] += processorTime(child)
	}
}

// jobs names a server's processes by the start of their titles.
var jobs = map[string]string{
	pgserver.App + " ":           "application's sessions",
	pgserver.Agent + " ":         "agent's sessions",
	"walsender":                  "walsender",
	"logical replication worker": "apply worker",
	"logical replication apply":  "apply worker",
	"pglogical apply":            "apply worker",
}

func (u usage) since(before usage) usage {
	for p, used := range before {
		u[p] -= used
	}
	return u
}

func (u usage) total() (sum time.Duration) {
	for _, used := range u {
		sum += used
	}
	return sum
}

// print gives each side a line, of microseconds for each of n.
func (u usage) print(n float64, unit string) {
	parts := slices.SortedFunc(maps.Keys(u), func(a, b part) int { return strings.Compare(a.job, b.job) })
	for _, side := range []string{origin, receiver} {
		var shares []string
		for _, p := range parts {
			if p.side == side {
				shares = append(shares, fmt.Sprintf("%s %.0f", p.job, microseconds(u[p])/n))
			}
		}
		fmt.Printf("      %-8s %s: %s\n", side, unit, strings.Join(shares, ", "))
	}
}

// Fields of /proc/PID/stat, counted from the one after the command's name.
const parentAt, endedUserAt, endedSystemAt = 1, 13, 14

// statField is empty for a process that has just ended.
func statField(pid string, at int) string {
	stat, _ := os.ReadFile("/proc/" + pid + "/stat")
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= at {
		return ""
	}
	return fields[at]
}

// processorTime is what a process and its ended children have used so far.
func processorTime(pid string) time.Duration {
	const tick = 10 * time.Millisecond
	total := tick * time.Duration(number(statField(pid, endedUserAt))+number(statField(pid, endedSystemAt)))
	threads, _ := filepath.Glob("/proc/" + pid + "/task/*/schedstat")
	for _, thread := range threads {
		counters, _ := os.ReadFile(thread)
		nanoseconds, _, _ := strings.Cut(string(counters), " ")
		total += time.Duration(number(nanoseconds))
	}
	return total
}

// number is zero for the empty text of a process that has just ended.
func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
