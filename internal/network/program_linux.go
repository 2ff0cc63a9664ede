package network

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"qrouter/internal/linux/namespace"
	"qrouter/internal/linux/processes"
)

const (
	// signalTimeout bounds the wait for processes to obey SIGKILL or SIGSTOP, which one that waits for a disk does not.
	signalTimeout = 10 * time.Second
	// daemonPoll is how often a program is looked for that has gone into the background.
	daemonPoll = 250 * time.Millisecond
	tailLines  = 10
)

// program is one start of a host's run. Its processes are those in its UTS namespace, which no fork, setsid or
// exit of a parent takes them out of.
type program struct {
	node *Node
	uts  *os.File
	cmd  *exec.Cmd
	// asked is set once it has been told to end.
	asked atomic.Bool
	// exited is closed when the first process has ended, and ended when the program counts as having ended.
	exited, ended chan struct{}
	// printed is closed when no process has the output open any longer.
	printed chan struct{}

	mu   sync.Mutex // for tail
	tail []string
}

func (node *Node) launch() (p *program, err error) {
	p = &program{node: node, exited: make(chan struct{}), ended: make(chan struct{}), printed: make(chan struct{})}
	if p.uts, err = namespace.NewUTS(node.Name); err != nil {
		return nil, err
	}
	output, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = input.Close() }() // the command has its own
	p.cmd = node.command(p.uts, node.Run)
	p.cmd.Stdout = input
	p.cmd.Stderr = input
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	p.cmd.Cancel = nil // watch ends all of its processes
	if err := p.cmd.Start(); err != nil {
		_ = output.Close() // was only read
		return nil, err
	}
	go p.print(output)
	node.network.group.Go(func() error {
		defer func() { _ = output.Close() }() // was only read
		return p.watch()
	})
	return p, nil
}

func (p *program) print(output *os.File) {
	defer close(p.printed)
	for lines := bufio.NewReader(output); ; {
		line, _, err := lines.ReadLine() // a long one comes in parts
		if err != nil {
			return
		}
		p.mu.Lock()
		p.tail = append(p.tail[max(len(p.tail)-tailLines+1, 0):], string(line))
		p.mu.Unlock()
		p.node.network.Recorder.Print(p.node.Name, string(line))
		p.node.network.Print(p.node.Name, string(line))
	}
}

// lastLines returns them for the end of an error message.
func (p *program) lastLines() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.tail) == 0 {
		return "; it has printed nothing"
	}
	return "; its last lines were:\n  " + strings.Join(p.tail, "\n  ")
}

// watch returns an error if the program ends unasked. It ends the program when the network is closed.
func (p *program) watch() error {
	ctx := p.node.network.ctx
	stopAtClose := context.AfterFunc(ctx, func() { _ = p.stop(syscall.SIGTERM) }) // the cleaner kills what is left
	defer stopAtClose()
	_ = p.cmd.Wait() // ProcessState says more
	close(p.exited)
	// A server that puts itself into the background is still running.
	for p.cmd.ProcessState.Success() && p.hasProcesses() {
		if ctx.Err() != nil || p.asked.Load() {
			time.Sleep(time.Millisecond)
		} else {
			sleep(ctx, daemonPoll)
		}
	}
	unasked := !p.asked.Load() && ctx.Err() == nil
	select {
	case <-p.printed:
	case <-time.After(daemonPoll): // another process has the output open
	}
	if unasked {
		p.node.record(fmt.Sprint("run has ended: ", p.cmd.ProcessState))
	}
	close(p.ended)
	if unasked && !p.node.MayExit {
		return fmt.Errorf("%s: run has ended unasked, with %v (to allow that, set may_exit = true)%s", p.node.Name, p.cmd.ProcessState, p.lastLines())
	}
	if log := p.node.log(); unasked && !p.cmd.ProcessState.Success() {
		log.Warn().Msgf("run has ended: %v", p.cmd.ProcessState)
	}
	select { // what it has left behind may still print
	case <-p.printed:
	case <-ctx.Done():
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (p *program) processes() processes.List { return processes.In("uts", p.uts) }

func (p *program) hasProcesses() bool {
	found := p.processes()
	defer found.Close()
	return len(found) > 0
}

// signal sends each signal to every process once, and returns them.
func (p *program) signal(signals ...syscall.Signal) processes.List {
	found := p.processes()
	for _, signal := range signals {
		found.Signal(signal)
		if len(found) == 0 && !isClosed(p.exited) { // it has yet to enter its namespace
			_ = p.cmd.Process.Signal(signal) // fails if it has just ended
		}
	}
	return found
}

// stop returns when all processes have ended. Those that outlive the signal get SIGKILL.
func (p *program) stop(signal syscall.Signal) error {
	p.asked.Store(true)
	signalled := p.signal(signal, syscall.SIGCONT)
	defer func() { signalled.Close() }()
	for began := time.Now(); !signalled.HaveEnded() || !isClosed(p.exited) || p.hasProcesses(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > p.node.StopTimeout+signalTimeout {
			return errors.New("a process of its run does not end, even after SIGKILL")
		}
		if signal != syscall.SIGKILL && time.Since(began) > p.node.StopTimeout {
			if log := p.node.log(); p.node.network.ctx.Err() == nil {
				log.Warn().Msgf("run has not ended within %v (stop_timeout), and gets SIGKILL", p.node.StopTimeout)
			}
			signal = syscall.SIGKILL
		}
		if signal == syscall.SIGKILL { // one may have forked meanwhile
			killed := p.signal(syscall.SIGKILL)
			if signalled.HaveEnded() {
				killed, signalled = signalled, killed
			}
			killed.Close()
		}
	}
	return nil
}

// pause returns when all processes are stopped.
func (p *program) pause() error {
	for began := time.Now(); time.Since(began) < signalTimeout; time.Sleep(time.Millisecond) {
		found := p.processes()
		stopped := found.AreStopped()
		found.Signal(syscall.SIGSTOP)
		found.Close()
		if stopped {
			return nil
		}
	}
	return errors.New("a process of its run does not stop")
}

func (p *program) resume() { p.signal(syscall.SIGCONT).Close() }
