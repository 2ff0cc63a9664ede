// Package hostnames reads the names of LAN hosts from dnsmasq's lease file.
//
// It may import nothing of the project's.
package hostnames

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
)

// Names are never changed.
type Names map[netip.Addr]string

// maxSize holds some 10,000 leases. What lies beyond is not read.
const maxSize = 1 << 20

// Cache reads a file again when it has changed. Its zero value works, from any goroutine.
type Cache struct {
	mu    sync.Mutex
	seen  os.FileInfo
	names Names
}

// Read returns none for an empty path.
func (c *Cache) Read(path string) (Names, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("hosts.lease_file: %w", err)
	}
	defer func() { _ = file.Close() }() // only read
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errors.New(path + " is no file")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && (!os.SameFile(info, c.seen) || !info.ModTime().Equal(c.seen.ModTime()) || info.Size() != c.seen.Size()) {
		var text []byte
		text, err = io.ReadAll(io.LimitReader(file, maxSize))
		c.seen, c.names = info, parse(string(text))
	}
	if err != nil {
		return nil, fmt.Errorf("hosts.lease_file: %w", err)
	}
	return c.names, nil
}

// A host chooses its own name, so only a plain one is taken. "*" stands for none.
var plainName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,62}$`)

// parse takes lines of the expiry, a client's identifier, the address and the name, in either version of IP.
func parse(text string) Names {
	names := Names{}
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) >= 4 && plainName.MatchString(fields[3]) {
			if addr, err := netip.ParseAddr(fields[2]); err == nil {
				names[addr] = fields[3]
			}
		}
	}
	return names
}
