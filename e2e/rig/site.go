package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// Site is a machine on which `qrouter exec` runs, and a server on a veth pair to it.
type Site struct {
	Machine, Server *Host
	// preparation puts the resolver on the loopback; prefix enters the machine, and may change the user.
	preparation, Prefix string
}

func NewSite(t testing.TB, unprivileged bool) *Site {
	s := &Site{Machine: NewHost(t), Server: NewHost(t)}
	s.Machine.connectFarHost(s.Server, 1500)
	resolvConf := filepath.Join(t.TempDir(), "resolv.conf")
	Must(t, os.WriteFile(resolvConf, []byte("nameserver 127.0.0.53\n"), 0o644))
	s.preparation = "mount --bind " + resolvConf + " /etc/resolv.conf"
	s.Prefix = "ip netns exec " + s.Machine.Name
	if unprivileged {
		s.preparation += " && " + WithOpenTUN
		s.Prefix += " " + AsNobody
		NeedRealRoot(t)
		s.Machine.Sysctl("net.ipv4.ping_group_range", "0 65534")
	}
	return s
}

// Exec takes the words after `qrouter exec`, for a shell.
func (s *Site) Exec(format string, args ...any) *Process {
	s.Machine.T.Helper()
	return s.Start(Binary + " exec " + fmt.Sprintf(format, args...))
}

// Start takes a command for a shell.
func (s *Site) Start(command string) *Process {
	s.Machine.T.Helper()
	return StartPrepared(s.Machine.T, "cd / && "+s.preparation, s.Prefix+" "+command)
}

func (s *Site) Iperf(flags, options string) Transfer {
	return s.Server.iperfFor(func(client string) *Process { return s.Exec("%s -- %s", flags, client) }, FarIP, options)
}
