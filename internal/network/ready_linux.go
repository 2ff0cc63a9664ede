package network

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/processes"
	"qrouter/packet"
)

// startPrograms starts each host's run once those of its key after are ready, and returns when all are.
func (n *Network) startPrograms() error {
	ready := map[*Node]chan struct{}{}
	for _, node := range n.Nodes {
		ready[node] = make(chan struct{})
	}
	group, ctx := errgroup.WithContext(n.ctx)
	for _, node := range n.Nodes {
		if len(node.Run) == 0 {
			continue
		}
		group.Go(func() error {
			for _, name := range node.After {
				select {
				case <-ready[n.Find(name)]:
				case <-ctx.Done():
					return ctx.Err()
				}
			}
			err := node.change(ctx, config.Fault{Action: config.Start})
			if err == nil {
				close(ready[node])
			}
			return err
		})
	}
	return n.unlessFailed(group.Wait())
}

// waitUntilReady returns ErrFailed if the program's end is about to fail the network.
func (p *program) waitUntilReady(ctx context.Context) (err error) {
	node := p.node
	if node.ReadyCommand == nil && node.ReadyPort.Number == 0 {
		node.network.idle.wait(ctx, p)
	} else {
		err = p.pollUntilReady(ctx)
	}
	if isClosed(p.exited) && !node.MayExit && !p.asked.Load() && (!p.cmd.ProcessState.Success() || !p.hasProcesses()) {
		<-node.network.Done()
		return ErrFailed
	}
	return err
}

func (p *program) pollUntilReady(ctx context.Context) error {
	const portPoll, commandPoll = 5 * time.Millisecond, 50 * time.Millisecond
	node := p.node
	ctx, cancel := context.WithTimeout(ctx, node.ReadyTimeout)
	defer cancel()
	check := node.listens
	interval := portPoll
	if node.ReadyCommand != nil {
		check = node.runReadyCommand
		interval = commandPoll
	}
	var whyNot error
	for ; ctx.Err() == nil && (node.MayExit || !isClosed(p.ended)); sleep(ctx, interval) {
		err := check(ctx)
		if err == nil {
			return nil
		}
		if ctx.Err() == nil || whyNot == nil { // a check that was cut short says less
			whyNot = err
		}
	}
	return fmt.Errorf("run is not ready after %v (ready_timeout): %w%s", node.ReadyTimeout, whyNot, p.lastLines())
}

func (node *Node) runReadyCommand(ctx context.Context) error {
	const mostShown = 200
	cmd := node.Command(node.ReadyCommand...)
	var output bytes.Buffer
	cmd.Stdout = &output
	cmd.Stderr = &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.WaitDelay = daemonPoll
	if err := cmd.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) })() // fails if it has just ended
	if _ = cmd.Wait(); cmd.ProcessState.Success() {
		return nil
	}
	last := bytes.TrimSpace(output.Bytes())
	return fmt.Errorf("the ready command ends with %v, and prints %q", cmd.ProcessState, last[max(len(last)-mostShown, 0):])
}

// listens looks in the kernel's tables, since a connection would use up a server that takes only one.
func (node *Node) listens(context.Context) error {
	state := "0A" // TCP_LISTEN
	if node.ReadyPort.Proto == packet.UDP {
		state = "07" // not connected
	}
	port := fmt.Sprintf(":%04X", node.ReadyPort.Number)
	return node.Namespace.Do(func() error {
		for _, version := range []string{"", "6"} {
			table, _ := os.ReadFile(fmt.Sprint("/proc/thread-self/net/", node.ReadyPort.Proto, version)) // there may be no IPv6
			for line := range strings.Lines(string(table)) {
				if fields := strings.Fields(line); len(fields) > 3 && strings.HasSuffix(fields[1], port) && fields[3] == state {
					return nil
				}
			}
		}
		return errors.New("nothing listens on " + node.ReadyPort.String())
	})
}

const (
	// idleTimeout bounds the wait for a program that never becomes idle.
	idleTimeout = 5 * time.Second
	idlePoll    = 4 * time.Millisecond
	// A starting process also sleeps now and then, so it has to be found idle this often in a row.
	idlePolls = 3
)

// idleWatcher lets all programs that are starting share one look at /proc.
type idleWatcher struct {
	mu       sync.Mutex // for all below
	waiting  []*os.File
	busy     map[uint64]bool
	lookedAt time.Time
}

// wait returns when no process of the program is busy, as a server is not once it listens.
func (w *idleWatcher) wait(ctx context.Context, p *program) {
	var ns unix.Stat_t
	_ = unix.Fstat(int(p.uts.Fd()), &ns) // it is open
	w.mu.Lock()
	w.waiting = append(w.waiting, p.uts)
	w.mu.Unlock()
	deadline := time.Now().Add(idleTimeout)
	for idle := 0; idle < idlePolls && time.Now().Before(deadline) && ctx.Err() == nil; idle++ {
		since := time.Now()
		time.Sleep(idlePoll)
		// It is not there until it has entered its namespace.
		if busy, isThere := w.look(since)[ns.Ino]; busy || !isThere && !isClosed(p.exited) {
			idle = -1
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = slices.DeleteFunc(w.waiting, func(f *os.File) bool { return f == p.uts })
}

// look returns what processes.Busy has found after that time.
func (w *idleWatcher) look(after time.Time) map[uint64]bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.lookedAt.Before(after) {
		w.lookedAt = time.Now()
		w.busy = processes.Busy("uts", w.waiting...)
	}
	return w.busy
}
