package network

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	// startupTimeout bounds the wait for commands that never become idle.
	startupTimeout = 5 * time.Second
	// killDelay is the time between SIGTERM and SIGKILL.
	killDelay = 2 * time.Second
)

// Launch starts the hosts' `run` commands, and returns when they are all idle, as a server is once
// it listens. printLine gets their output, from several goroutines.
func (n *Network) Launch(printLine func(host, line string)) error {
	sessions := map[string]bool{}
	for _, node := range n.Nodes {
		if len(node.Run) > 0 {
			session, err := node.launch(printLine)
			if err != nil {
				return fmt.Errorf("%s: cannot start run: %w", node.Name, err)
			}
			sessions[strconv.Itoa(session)] = true
		}
	}
	if len(sessions) > 0 {
		waitUntilIdle(sessions)
	}
	return nil
}

// waitUntilIdle requires several idle polls in a row, since a starting process also sleeps now and then.
func waitUntilIdle(sessions map[string]bool) {
	const (
		idlePolls = 3
		interval  = 4 * time.Millisecond
	)
	deadline := time.Now().Add(startupTimeout)
	for idle := 0; idle < idlePolls && time.Now().Before(deadline); {
		time.Sleep(interval)
		if anyIsBusy(sessions) {
			idle = 0
		} else {
			idle++
		}
	}
}

func (node *Node) launch(printLine func(host, line string)) (session int, err error) {
	n := node.network
	cmd := node.Command(node.Run...)
	output, input, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer func() { _ = input.Close() }() // the command has its own
	cmd.Stdout = input
	cmd.Stderr = input
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = killDelay
	if err := cmd.Start(); err != nil {
		_ = output.Close() // was only read
		return 0, err
	}
	var printing sync.WaitGroup
	printing.Go(func() {
		for lines := bufio.NewReader(output); ; {
			line, _, err := lines.ReadLine() // a long one comes in parts
			if err != nil {
				return
			}
			printLine(node.Name, string(line))
		}
	})
	// A daemon that the command has started may keep the pipe open.
	context.AfterFunc(n.ctx, func() { _ = output.SetReadDeadline(time.Now().Add(killDelay)) })
	n.group.Go(func() error {
		err := cmd.Wait()
		log := node.log()
		if err != nil && n.ctx.Err() == nil {
			log.Warn().Msgf("run has ended: %v", err)
		}
		printing.Wait()
		return output.Close()
	})
	return cmd.Process.Pid, nil
}

// anyIsBusy reports whether a thread in one of the sessions runs, or waits for a disk.
func anyIsBusy(sessions map[string]bool) bool {
	// read returns the fields of proc_pid_stat(5) from the state on, of which the fourth is the session.
	read := func(path string) []string {
		stat, _ := os.ReadFile(path) // it may have ended
		return append(strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])), "", "", "", "")
	}
	processes, _ := filepath.Glob("/proc/[0-9]*") // the patterns are valid
	for _, process := range processes {
		if sessions[read(process + "/stat")[3]] {
			threads, _ := filepath.Glob(process + "/task/*/stat")
			for _, thread := range threads {
				state := read(thread)[0]
				if state == "R" || state == "D" {
					return true
				}
			}
		}
	}
	return false
}
