// Package exec runs one command in a fresh network namespace behind the router.
//
// This process stays in the host's network, where it routes and opens sockets.
// It starts itself again inside the namespace (child_linux.go); that process
// creates the TUN device, hands it back, and becomes the command.
//
// It may import daemon, and what daemon may.
package exec

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/attach"
	"qrouter/internal/attach/netstack"
	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/packet"
	"qrouter/router"
)

// Exit codes of our own, as env and docker have them.
const (
	FailureCode       = 125
	notExecutableCode = 126
	notFoundCode      = 127
)

// HostVariable tells the command the address that stands for the host's loopback.
const HostVariable = "QROUTER_HOST"

// Options describe the command's network.
type Options struct {
	ConfigPath string
	// Link has settings for both directions, by their key in the config.
	Link                          map[string]string
	AllowLoopback, AllowLinkLocal bool
}

// Run returns the command's exit code, or one of our own with the reason.
func Run(o Options, args []string) (code int, err error) {
	cfg, err := config.LoadExec(config.ExecOptions{Path: o.ConfigPath, Flags: o.Link, IPv6: hasIPv6()})
	if err != nil {
		return FailureCode, err
	}
	wan := cfg.Router.Sides[0]
	policy := netstack.Policy{
		Aliases: wan.Address, Host: wan.Address.Addr().Next(),
		AllowLoopback: o.AllowLoopback, AllowLinkLocal: o.AllowLinkLocal,
	}
	setup := childSetup{Device: cfg.Sides[1].Device}
	hostsResolvers, _ := os.ReadFile(resolvConf) // without one there is nothing to mend
	setup.ResolvConf, policy.Resolvers = aliasResolvers(string(hostsResolvers), policy.Host.Next())
	if o.AllowLoopback {
		setup.Env = []string{HostVariable + "=" + policy.Host.String()}
	}

	gateway, err := netstack.New(wan.MTU, policy.Guard(netstack.DialHost))
	if err != nil {
		return FailureCode, err
	}
	defer gateway.Close()
	signals := catchSignals()
	child, tunFd, err := startChild(setup, args)
	if err != nil {
		return FailureCode, err
	}
	adopt := func(attach.Request) (attach.Attachment, error) {
		return tun.Devices{1: tun.Adopt(setup.Device, tunFd)}, nil
	}
	r, err := daemon.Open(cfg, zerolog.Nop(), daemon.Openers{config.Netstack: gateway.Attach, config.TUN: adopt})
	if err != nil {
		return FailureCode, errors.Join(err, child.Process.Kill())
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	ctx, stop := context.WithCancel(context.Background())
	routed := make(chan error, 1)
	go func() { routed <- r.Run(ctx) }()
	code, err = supervise(child, signals)
	linger(r.Router, gateway, cfg.RoundTrip(), signals)
	stop()
	return code, errors.Join(err, <-routed)
}

func hasIPv6() bool {
	_, err := os.Stat("/proc/sys/net/ipv6/conf/default")
	return err == nil
}

// linger lets what the command sent last get across. Its kernel goes on sending
// after it has ended. A process that it left behind gets a bounded wait.
func linger(r *router.Router, gateway *netstack.Gateway, roundTrip time.Duration, signals <-chan os.Signal) {
	const longest, pause = time.Minute, 5 * time.Millisecond
	patience := 2*time.Second + 4*roundTrip
	var sent uint64
	start, quiet := time.Now(), 0
	for progress := start; quiet < 2 && time.Since(progress) < patience && time.Since(start) < longest; {
		var total, pending uint64
		for _, class := range r.Stats().Pipelines[packet.Upload] {
			total, pending = total+class.Sent.Bytes, pending+class.Queued+class.InFlight
		}
		if total != sent {
			sent, progress = total, time.Now()
		}
		if quiet++; pending > 0 || gateway.Sending() {
			quiet = 0
		}
		select {
		case signal := <-signals:
			if ends(signal) {
				return
			}
		case <-time.After(pause):
		}
	}
}
