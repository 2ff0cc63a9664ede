// Package hostnames reads the names and addresses of LAN hosts from dnsmasq's lease file, and decides who has a name.
package hostnames

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

const (
	// maxSize holds some 10,000 leases. What lies beyond is not read.
	maxSize = 1 << 20
	// period is the time between two looks at the file.
	period = time.Second
	// readTimeout is how long a read is waited for, at the start too.
	readTimeout = 2 * time.Second
)

// Service follows the file of hosts.lease_file.
type Service struct {
	known  service.Names
	read   func(path string, earlier leaseFile) (leaseFile, error)
	latest leaseFile
	// pending is the read that has not returned, or nil. No second one is begun on the same path.
	pending *pendingRead

	owners owners
	leased config.Assignments
	// published and publishedSpec are what the daemon's names and facts were made from.
	published     os.FileInfo
	publishedSpec *config.Spec
}

// New takes the names to show where there is no lease file, as in a lab.
func New(known service.Names) *Service { return &Service{known: known, read: readFile} }

type pendingRead struct {
	path string
	done chan struct{}
	// These are set when done is closed.
	file leaseFile
	err  error
}

// leaseFile is the contents of one at one moment.
type leaseFile struct {
	info   os.FileInfo
	leases []lease
}

// lease has no MAC address in IPv6, and no name unless the client has given a plain one.
type lease struct {
	mac  config.MAC
	addr netip.Addr
	name string
}

// Start reads the file, so that the first status has names.
func (s *Service) Start(ctx context.Context, host service.Host) error {
	s.refresh(ctx, host)
	return nil
}

// Run implements service.Service.
func (s *Service) Run(ctx context.Context, host service.Host) error {
	changes := host.Watch()
	for {
		s.refresh(ctx, host)
		var due <-chan time.Time
		if host.Snapshot().Spec.LeaseFile != "" {
			due = time.After(period)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changes:
		case <-due:
		}
	}
}

func (s *Service) refresh(ctx context.Context, host service.Host) {
	path := host.Snapshot().Spec.LeaseFile
	if path == "" {
		s.publish(ctx, host, leaseFile{})
		host.SetFindings("names")
		return
	}
	file, err := s.readInTime(ctx, path)
	if ctx.Err() != nil {
		return
	}
	s.latest = file
	s.publish(ctx, host, file)
	switch {
	case err != nil:
		host.SetFindings("names", service.Finding{Topic: "names", Text: "hosts.lease_file: " + err.Error(), Fix: "name dnsmasq's lease file, and let the router read it"})
	case file.info.Size() > maxSize:
		text := fmt.Sprintf("hosts.lease_file: %s is larger than the limit of %d MiB, so the hosts beyond that have no names", path, maxSize>>20)
		host.SetFindings("names", service.Finding{Topic: "names", Text: text, Fix: "remove old leases from it, or shorten dnsmasq's lease time"})
	default:
		host.SetFindings("names")
	}
}

// publish gives the daemon the names and the leased addresses, if the file or the config has changed.
func (s *Service) publish(ctx context.Context, host service.Host, file leaseFile) {
	spec := host.Snapshot().Spec
	if file.info == s.published && spec == s.publishedSpec {
		return
	}
	owners := s.owners.updated(spec.LeasedNames(), file.leases)
	names, deviceNames, findings := owners.names(spec.Devices, file.leases)
	if spec.LeaseFile == "" && (s.known != nil || len(spec.Devices) == 0) {
		names = s.known
	}
	host.Report(func(status *service.Status) {
		status.Names = names
		status.DeviceNames = deviceNames
	})
	host.SetFindings("taken names", findings...)

	current := map[netip.Addr]config.MAC{}
	for _, l := range file.leases {
		if l.addr.Is4() && l.mac != (config.MAC{}) {
			current[l.addr] = l.mac
		}
	}
	leased := s.leased.Updated(current, time.Now())
	if !maps.Equal(leased, s.leased) || !maps.Equal(owners, s.owners) {
		err := host.Update(ctx, func(facts *config.Facts) {
			facts.Leased = leased
			facts.NameOwners = owners
		})
		if err != nil { // the daemon reports why, and the next look at the file tries again
			return
		}
	}
	s.owners = owners
	s.leased = leased
	s.published = file.info
	s.publishedSpec = spec
}

func (s *Service) readInTime(ctx context.Context, path string) (leaseFile, error) {
	if s.pending == nil || s.pending.path != path {
		r := &pendingRead{path: path, done: make(chan struct{})}
		s.pending = r
		go func(earlier leaseFile) {
			defer close(r.done)
			r.file, r.err = s.read(path, earlier)
		}(s.latest)
	}
	r := s.pending
	select {
	case <-r.done:
		s.pending = nil
		return r.file, r.err
	case <-time.After(readTimeout):
		return s.latest, errors.New(path + ": the disk does not answer")
	case <-ctx.Done():
		return s.latest, ctx.Err()
	}
}

// readFile returns earlier if the file has not changed since.
func readFile(path string, earlier leaseFile) (leaseFile, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO would block
	if err != nil {
		return leaseFile{}, err
	}
	defer func() { _ = file.Close() }() // only read
	info, err := file.Stat()
	switch {
	case err != nil:
		return leaseFile{}, err
	case !info.Mode().IsRegular():
		return leaseFile{}, errors.New(path + " is not a regular file")
	case os.SameFile(info, earlier.info) && info.ModTime().Equal(earlier.info.ModTime()) && info.Size() == earlier.info.Size():
		return earlier, nil
	}
	raw, err := io.ReadAll(io.LimitReader(file, maxSize))
	if err != nil {
		return leaseFile{}, err
	}
	text := string(raw)
	if info.Size() > maxSize {
		text = text[:strings.LastIndexByte(text, '\n')+1] // the limit may have cut a name short
	}
	return leaseFile{info, parse(text)}, nil
}

// parse takes lines of the expiry, a client's identifier, the address and the name, in either version of IP.
// In IPv4 the identifier is the MAC address.
func parse(text string) (leases []lease) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		var l lease
		var err error
		if l.addr, err = netip.ParseAddr(fields[2]); err != nil {
			continue
		}
		if config.IsLeasedName(fields[3]) { // "*" stands for none
			l.name = fields[3]
		}
		mac, _ := net.ParseMAC(fields[1]) // nil for another identifier
		if len(mac) == len(l.mac) {
			l.mac = config.MAC(mac)
		}
		leases = append(leases, l)
	}
	return leases
}
