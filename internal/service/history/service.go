// Package history keeps each device's bytes, and the line's throughput, latency and drops: by the minute for two days,
// and by the hour for a year. The file is a bbolt database beside that of [state].
package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/linecheck"
	"qrouter/nat"
)

const (
	// savePeriod, with the time that a save takes, is the most that a crash loses.
	savePeriod  = 4 * time.Minute
	stopTimeout = 2 * time.Second
)

// earliest is before any date that a clock which has been set can show.
var earliest = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// Service never stops or holds up the router because of its disk.
type Service struct {
	path     string // or ""
	accounts func() []nat.Account
	status   func() service.Status
	now      func() moment
	// started has a signal when there is traffic in a minute whose devices have not been read.
	started chan struct{}
	// file has a token while nothing uses the file. Unlike with a mutex, the wait for it can time out. It is taken before mu.
	file                   chan struct{}
	hasStarted, isVerified bool // guarded by file

	mu      sync.Mutex // for all below
	host    service.Host
	unsaved unsaved
	seconds []timed
	// bytes are the accounts' at their last reading, and lastTraffic is the middle of the latest second with traffic.
	bytes       service.AccountBytes
	lastTraffic time.Duration
}

// New returns the service for a file, or with "" for a history in memory. status has the devices' names.
func New(path string, accounts func() []nat.Account, status func() service.Status) *Service {
	created := time.Now()
	s := &Service{
		path: path, accounts: accounts, status: status, started: make(chan struct{}, 1), file: make(chan struct{}, 1),
		now:     func() moment { return moment{time.Now().Round(0), time.Since(created)} },
		unsaved: unsaved{labels: labels{}},
	}
	s.file <- struct{}{}
	return s
}

// Start has to follow that of persist, since restored flows bring bytes that the last run has counted.
func (s *Service) Start(_ context.Context, host service.Host) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.host = host
	s.bytes = service.BytesOf(s.accounts())
	return nil
}

// Add takes a second of the line.
func (s *Service) Add(second linecheck.Second) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	r := recordOf(second)
	s.lastTraffic = now.monotonic - second.Length/2
	s.seconds = append(s.seconds[max(len(s.seconds)-keptSeconds, 0):], timed{s.lastTraffic, r})
	s.unsaved.minuteAt(s.lastTraffic, now).addLine(r)
	service.Signal(s.started)
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	if s.path == "" {
		s.readEachMinute(ctx)
		return nil
	}
	saver := service.Saver{What: "the usage history", Save: s.save, Period: savePeriod}
	var reading sync.WaitGroup
	reading.Go(func() { s.readEachMinute(ctx) })
	saver.Run(ctx, host)
	reading.Wait()
	// Unlike lost flows, this is no reason for the router to fail.
	if err := saver.Finish(stopTimeout, s.save); err != nil {
		host.Log().Warn().Msg(err.Error())
	}
	return nil
}

// readEachMinute reads the devices at the end of each minute with traffic.
func (s *Service) readEachMinute(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.started:
		}
		now := s.now().wall
		select {
		case <-ctx.Done():
			return
		case <-time.After(now.Truncate(time.Minute).Add(time.Minute).Sub(now)):
			s.readDevices()
		}
	}
}

// readDevices adds what each has carried since the last reading.
func (s *Service) readDevices() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now()
	accounts := s.accounts()
	known := s.status()
	growth := &record{}
	for _, a := range accounts {
		for _, addr := range service.CurrentAddresses(a) {
			if _, wasByItself := s.bytes[addr]; wasByItself {
				s.unsaved.move(deviceKey(addr.AsSlice()), keyOf(a))
			}
		}
		if bytes := s.bytes.Growth(a); total(bytes) > 0 {
			growth.addDevice(keyOf(a), bytes)
		}
	}
	s.bytes = service.BytesOf(accounts)
	if growth.devices == nil {
		return
	}
	// A second that has just begun is not known yet, so the last one with traffic may be from long ago.
	minute := s.unsaved.minuteAt(max(s.lastTraffic, now.monotonic-time.Second*2), now)
	minute.add(growth)
	minute.keepBusiest(maxDevices)
	seen := labels{}
	for _, a := range accounts {
		if _, isKept := minute.devices[keyOf(a)]; isKept {
			seen[keyOf(a)] = label{Name: known.NameOf(a), Address: firstAddress(a), Changed: now.wall.Unix()}
		}
	}
	s.unsaved.labels.merge(seen)
	s.unsaved.trim()
}

// firstAddress prefers the newest of IPv4.
func firstAddress(a nat.Account) netip.Addr {
	if a.Device == nil {
		return a.Host
	}
	for _, addr := range slices.Backward(a.Device.Addresses) {
		if addr.Is4() {
			return addr
		}
	}
	return a.Device.Addresses[0]
}

func (s *Service) save() error {
	<-s.file
	defer func() { s.file <- struct{}{} }()
	if s.hasStarted { // the first call comes at the start, when the neighbour cache may lack addresses
		s.readDevices()
	}
	s.hasStarted = true
	if !s.isVerified {
		if err := s.despiteDamage(func() error { return verify(s.path) }); err != nil {
			return err
		}
		s.isVerified = true
	}
	s.mu.Lock()
	now := s.now()
	taken := s.unsaved
	isDue := len(taken.minutes) > 0 && !now.wall.Before(earliest)
	if isDue {
		s.unsaved = unsaved{labels: labels{}}
	}
	s.mu.Unlock()
	s.reportClock(now.wall)
	if !isDue {
		return nil
	}
	err := s.despiteDamage(func() error { return save(s.path, now.dates(taken.minutes, time.Minute), taken.labels) })
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.unsaved.putBack(taken)
	}
	return err
}

func (s *Service) reportClock(now time.Time) {
	if !now.Before(earliest) || s.now().monotonic < savePeriod/2 { // at the boot, NTP comes after the router
		s.host.SetFindings("clock")
		return
	}
	s.host.SetFindings("clock", service.Finding{
		Topic: "history", Text: "the clock has not been set, so the usage history waits in memory", Fix: "check the host's NTP client",
	})
}

// despiteDamage sets a damaged file aside, and tries again with a new one. The caller has the file's token.
func (s *Service) despiteDamage(work func() error) error {
	err := work()
	if !errors.Is(err, errDamaged) {
		return err
	}
	aside := s.path + ".damaged"
	if renameErr := os.Rename(s.path, aside); renameErr != nil {
		return errors.Join(err, renameErr)
	}
	s.host.SetFindings("damaged history", service.Finding{
		Topic: "history",
		Text:  fmt.Sprintf("the usage history has begun anew, since %v; the old one is now %s", err, aside),
		Fix:   "check the disk; this note goes at the next restart",
	})
	return work()
}

// withFile runs work once nothing else uses the file, and gives up when ctx is done.
func withFile[T any](ctx context.Context, s *Service, work func() (T, error)) (T, error) {
	select {
	case <-s.file:
	case <-ctx.Done():
		var none T
		return none, context.Cause(ctx)
	}
	return service.Await(ctx, func() (result T, err error) {
		defer func() { s.file <- struct{}{} }()
		s.readDevices()
		err = s.despiteDamage(func() (err error) {
			result, err = work()
			return err
		})
		return result, err
	})
}

// Usage answers a query, up to this moment.
func (s *Service) Usage(ctx context.Context, q Query) (*Usage, error) {
	return withFile(ctx, s, func() (*Usage, error) {
		s.mu.Lock()
		now := s.now()
		minutes := now.dates(s.unsaved.minutes, time.Minute)
		seconds := now.dates(s.seconds, time.Second)
		known := maps.Clone(s.unsaved.labels)
		s.mu.Unlock()
		return summarize(q, s.path, minutes, known, seconds)
	})
}

// Forget removes a device, by its name, MAC address or address. What it carries from now on is kept again.
func (s *Service) Forget(ctx context.Context, device string) error {
	_, err := withFile(ctx, s, func() (_ struct{}, err error) {
		s.mu.Lock()
		known := maps.Clone(s.unsaved.labels)
		s.mu.Unlock()
		keys := slices.DeleteFunc(known.find(device), func(key deviceKey) bool { return known[key] == label{} })
		if s.path != "" {
			keys, err = forgetInFile(s.path, device, known)
		}
		if err == nil && len(keys) == 0 {
			err = errNoDevice(device)
		}
		s.forgetUnsaved(keys)
		return struct{}{}, err
	})
	return err
}

func (s *Service) forgetUnsaved(keys []deviceKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range keys {
		delete(s.unsaved.labels, key)
		for _, minute := range s.unsaved.minutes {
			minute.forget(key)
		}
	}
}
