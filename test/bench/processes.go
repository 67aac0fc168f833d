package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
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

// processorTime is what some processes and their children, living or not, have used so far.
func processorTime(processes ...*os.Process) (total time.Duration) {
	const parentAt, endedUserAt, endedSystemAt, tick = 1, 13, 14, 10 * time.Millisecond
	wanted := map[string]bool{}
	for _, p := range processes {
		wanted[strconv.Itoa(p.Pid)] = true
	}
	dirs, _ := filepath.Glob("/proc/[0-9]*") // The pattern is well formed.
	for _, dir := range dirs {
		stat, _ := os.ReadFile(dir + "/stat")
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		if len(fields) <= endedSystemAt || !wanted[filepath.Base(dir)] && !wanted[fields[parentAt]] {
			continue
		}
		total += tick * time.Duration(number(fields[endedUserAt])+number(fields[endedSystemAt]))
		threads, _ := filepath.Glob(dir + "/task/*/schedstat")
		for _, thread := range threads {
			counters, _ := os.ReadFile(thread)
			nanoseconds, _, _ := strings.Cut(string(counters), " ")
			total += time.Duration(number(nanoseconds))
		}
	}
	return total
}

// number is zero for the empty text of a process that has just ended.
func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
