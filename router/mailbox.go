package router

import (
	"sync"
	"time"
)

// do runs f while no packet is being handled, and waits for it.
func (r *Router) do(f func(now time.Duration)) { r.mailbox.do(func() { f(time.Since(r.start)) }) }

// mailbox lets other goroutines have work done by the one that owns the router.
type mailbox struct {
	mu    sync.Mutex
	wake  func() // nil unless Run is running
	calls []func()
}

func (m *mailbox) do(f func()) {
	m.mu.Lock()
	if m.wake == nil {
		defer m.mu.Unlock()
		f()
		return
	}
	done := make(chan struct{})
	m.calls = append(m.calls, func() { f(); close(done) })
	m.wake()
	m.mu.Unlock()
	<-done
}

// runCalls runs the calls that are waiting. wake wakes the forwarding loop for later calls. It is nil
// once the loop has ended, and callers then run their own.
func (m *mailbox) runCalls(wake func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, call := range m.calls {
		call()
	}
	m.calls = nil
	m.wake = wake
}
