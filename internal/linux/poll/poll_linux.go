// Package poll waits for descriptors and a deadline at once. Go's own timers
// fire up to a millisecond late, which is too coarse for a shaper.
//
// It may import nothing of the project's.
package poll

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Never is a deadline that does not come.
const Never = time.Duration(math.MaxInt64)

// Poller waits on a fixed set of descriptors. Only Wake may be called from
// another goroutine.
type Poller struct {
	// Punctual compensates for the wake-up latency of an idle CPU: a long sleep ends early by that
	// much, and the caller spins for the rest.
	Punctual bool
	// Alert bypasses Go's scheduler while there is traffic, which makes each wake-up cheaper.
	Alert bool

	fds           []unix.PollFd // the caller's, then timerFD, then wakeFD
	timerFD       int
	deadline      time.Duration // what the timer is set for
	advance       time.Duration // how much earlier a Punctual timer fires
	armedEarly    bool          // the timer is set ahead of the deadline
	rawUntil      time.Duration // until when an Alert Poller bypasses the scheduler
	hadEvent      bool          // the last Wait found a descriptor or the timer ready
	multipleProcs bool          // other goroutines can run while this one holds its P

	mu     sync.Mutex // keeps Wake off a closed descriptor
	wakeFD int
}

// New returns a Poller for fds, which stay the caller's.
func New(fds []int) (*Poller, error) {
	timerFD, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("create timer: %w", err)
	}
	wakeFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create eventfd: %w", err), unix.Close(timerFD))
	}
	p := &Poller{
		timerFD:       timerFD,
		wakeFD:        wakeFD,
		deadline:      Never,
		advance:       maxAdvance / 2,
		multipleProcs: runtime.GOMAXPROCS(0) > 1,
	}
	for _, fd := range append(fds[:len(fds):len(fds)], timerFD, wakeFD) {
		p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	}
	return p, nil
}

// Wait returns when a descriptor is readable, when deadline has passed since
// origin, when Wake was called, or sooner.
func (p *Poller) Wait(origin time.Time, deadline time.Duration) (woken bool, err error) {
	if deadline != p.deadline {
		if err := p.arm(deadline, time.Since(origin)); err != nil {
			return false, err
		}
	}
	if err := p.poll(origin); err != nil && !errors.Is(err, unix.EINTR) {
		return false, fmt.Errorf("poll: %w", err)
	}
	if p.armedEarly && p.Readable(len(p.fds)-2) {
		p.armedEarly = false
		p.adjustAdvance(time.Since(origin) > deadline)
	}
	p.hadEvent = slices.ContainsFunc(p.fds[:len(p.fds)-1], func(fd unix.PollFd) bool { return fd.Revents != 0 })
	woken = p.Readable(len(p.fds) - 1)
	if woken {
		var count [8]byte
		_, _ = unix.Read(p.wakeFD, count[:]) // fails only if there is nothing to clear
	}
	return woken, nil
}

// rawSyscallPeriod is how long after its last event an Alert Poller keeps bypassing the scheduler.
const rawSyscallPeriod = 2 * time.Second

// poll sleeps in ppoll(2). An Alert Poller uses a raw system call, since returning from one that
// Go's scheduler knows of wakes the runtime's monitor thread. In exchange, the monitor preempts
// this thread every 10 ms.
func (p *Poller) poll(origin time.Time) error {
	now := time.Since(origin)
	if p.hadEvent {
		p.rawUntil = now + rawSyscallPeriod
	}
	if p.Alert && p.multipleProcs && now < p.rawUntil {
		timeout := unix.NsecToTimespec(int64(rawSyscallPeriod))
		_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
			uintptr(unsafe.Pointer(&p.fds[0])),
			uintptr(len(p.fds)),
			uintptr(unsafe.Pointer(&timeout)),
			0,
			0,
			0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	_, err := unix.Ppoll(p.fds, nil, nil)
	return err
}

// The advance rises by four steps after a late wake-up, and falls by one otherwise. So it settles
// where one wake-up in five is late.
const (
	advanceStep = 2 * time.Microsecond
	maxAdvance  = 300 * time.Microsecond
)

// arm sets the timer, which also clears it. A timer that fires early stays readable until the
// deadline changes, so the caller spins for the time that is left.
func (p *Poller) arm(deadline, now time.Duration) error {
	var spec unix.ItimerSpec
	sleep := deadline - now
	p.armedEarly = p.Punctual && deadline != Never && sleep > 2*maxAdvance
	if p.armedEarly {
		sleep -= p.advance
	}
	if deadline != Never {
		spec.Value = unix.NsecToTimespec(int64(max(sleep, 1)))
	}
	if err := unix.TimerfdSettime(p.timerFD, 0, &spec, nil); err != nil {
		return fmt.Errorf("set timer: %w", err)
	}
	p.deadline = deadline
	return nil
}

func (p *Poller) adjustAdvance(late bool) {
	if late {
		p.advance = min(p.advance+4*advanceStep, maxAdvance)
	} else {
		p.advance = max(p.advance-advanceStep, 0)
	}
}

// Readable reports whether the last Wait found data or an error on the i-th descriptor.
func (p *Poller) Readable(i int) bool { return p.fds[i].Revents != 0 }

// Wake ends the current or the next Wait.
func (p *Poller) Wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, _ = unix.Write(p.wakeFD, binary.NativeEndian.AppendUint64(nil, 1)) // fails only once closed
}

// Close releases the Poller's own descriptors.
func (p *Poller) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	// neither holds data to lose
	_ = unix.Close(p.timerFD)
	_ = unix.Close(p.wakeFD)
	p.wakeFD = -1
}
