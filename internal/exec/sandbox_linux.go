// Package exec runs one command in a fresh network namespace behind the router,
// or beside a whole lab (lab_linux.go).
//
// This process stays in the host's network, where it routes and opens sockets.
// It starts itself again inside the namespace (child_linux.go); that process
// creates the TUN device, hands it back, and becomes the command.
//
// It may import network, and what network may.
package exec

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/attach"
	"qrouter/internal/attach/netstack"
	"qrouter/internal/config"
	"qrouter/internal/daemon"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/linux/processes"
	"qrouter/internal/logbuffer"
	"qrouter/internal/record"
	"qrouter/packet"
	"qrouter/router"
)

// FailureCode is the exit code for a failure of our own.
const FailureCode = namespace.FailureCode

// HostVariable tells the command the address that stands for the host's loopback.
const HostVariable = "QROUTER_HOST"

// Options describe the command's network.
type Options struct {
	ConfigPath string
	// Name is what other commands find it by. It is the process id unless given.
	Name string
	// Link has the flags for config.LinkFlags.
	Link                          map[string]string
	AllowLoopback, AllowLinkLocal bool
	Published                     []config.Publication
	LocalhostPorts                []uint16
	// Loopback puts the link between the command's own processes too.
	Loopback bool
	// Summary and Pcap are files to write, or empty.
	Summary, Pcap string
	Record        record.Options
}

// Run returns the command's exit code, or one of our own with the reason.
func Run(o Options, args []string) (code int, err error) {
	source := daemon.Source{Path: o.ConfigPath, Read: func() (*config.Spec, error) {
		return config.LoadExec(config.ExecOptions{
			Path: o.ConfigPath, Flags: o.Link, IPv6: namespace.HasIPv6(), Published: o.Published, Loopback: o.Loopback, LocalhostAlias: o.localhostAlias(),
		})
	}}
	cfg, err := source.Read()
	if err != nil {
		return FailureCode, err
	}
	log, logs := newLog()
	defer logs.Flush()
	files, err := openRecords(o)
	if err != nil {
		return FailureCode, err
	}
	setup := childSetup{Device: cfg.Sides[1].Device, LocalhostPorts: o.LocalhostPorts, Loopback: o.Loopback}
	gateway, err := openGateway(o, cfg, &setup)
	if err != nil {
		return FailureCode, err
	}
	defer gateway.Close()
	servers, err := listen(o, cfg.Control, log)
	if err != nil {
		return FailureCode, err
	}
	defer servers.Close()
	if sockets := servers.Sockets(); len(sockets) > 0 {
		setup.Env = append(setup.Env, control.SocketVariable+"="+sockets[0])
	}

	recorder, err := record.Create(o.Record, log)
	if err != nil {
		return FailureCode, err
	}
	defer func() { recorder.Close(record.Outcome(code, err)) }()
	if recorder != nil {
		setup.Env = append(setup.Env, recordVariable+"="+recorder.Dir())
	}

	signals := catchSignals()
	child, err := startChild(setup, args)
	if err != nil {
		return FailureCode, err
	}
	cleanUp, err := processes.StartCleaner([]*os.File{child.netns}, servers.Sockets()...)
	if err != nil {
		return FailureCode, errors.Join(err, child.Process.Kill())
	}
	defer func() { err = errors.Join(err, cleanUp()) }()
	defer child.stopResolvWatcher()
	adopt := func(attach.Request) (attach.Attachment, error) { return newCommandAttachment(setup, child), nil }
	r, err := daemon.Open(cfg, daemon.Options{
		Recorder: recorder, Name: cmp.Or(o.Name, "exec"),
		Source: source, Log: log, LogBuffer: logs, SharesTerminal: true, Openers: daemon.Openers{config.Netstack: gateway.Attach, config.TUN: adopt},
	})
	if err != nil {
		return FailureCode, errors.Join(err, child.Process.Kill())
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	finishRecords := files.begin(r.Backend())
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	if err := r.Start(ctx, servers); err != nil {
		return FailureCode, errors.Join(err, child.Process.Kill(), finishRecords(FailureCode))
	}
	code, err = supervise(child.Cmd, signals, func(s os.Signal) { _ = child.Process.Signal(s) }) // fails if it has just ended
	linger(r.Router, gateway, r.Snapshot().Spec.RoundTrip(), signals)
	stop()
	err = errors.Join(err, r.Wait())
	if recordErr := finishRecords(code); recordErr != nil {
		return cmp.Or(code, FailureCode), errors.Join(err, recordErr)
	}
	return code, err
}

// newLog shares the command's standard error, so it says little. Its buffer has to be flushed at the end.
func newLog() (zerolog.Logger, *logbuffer.Buffer) {
	prefix := func(level any) string {
		if level == zerolog.LevelWarnValue {
			return "qrouter: warning:"
		}
		return "qrouter:"
	}
	buffer := logbuffer.New(zerolog.ConsoleWriter{
		Out: os.Stderr, NoColor: true, PartsOrder: []string{zerolog.LevelFieldName, zerolog.MessageFieldName}, FormatLevel: prefix,
	})
	return zerolog.New(buffer).Level(zerolog.InfoLevel), buffer
}

// openGateway also adds to the setup what the command has to know of it.
func openGateway(o Options, cfg *config.Spec, setup *childSetup) (*netstack.Gateway, error) {
	wan := cfg.Router.Sides[0]
	policy := netstack.Policy{Aliases: wan.Address, Host: wan.Address.Addr().Next(), AllowLoopback: o.AllowLoopback, AllowLinkLocal: o.AllowLinkLocal}
	policy.LocalhostPorts = o.LocalhostPorts
	policy.Localhost = o.localhostAlias()
	hostsResolvers, _ := os.ReadFile(resolvConf) // without one there is nothing to change
	setup.ResolvConf, policy.Resolvers = aliasResolvers(string(hostsResolvers), policy.Host.Next())
	if o.AllowLoopback {
		setup.Env = []string{HostVariable + "=" + policy.Host.String()}
	}
	gateway, err := netstack.New(wan.MTU, policy, netstack.DialHost)
	if err != nil {
		return nil, err
	}
	inside := cmp.Or(cfg.Router.NAT.Address, setup.Device.Peers[0].Addr())
	for _, p := range o.Published {
		if err := gateway.Publish(p.Proto, p.Outside, netip.AddrPortFrom(inside, p.Inside)); err != nil {
			gateway.Close()
			return nil, fmt.Errorf("--publish: %w", err)
		}
		if p.OnLocalhost && p.Proto == packet.TCP { // some callers try only the first address of that name
			_ = gateway.Publish(p.Proto, netip.AddrPortFrom(netip.IPv6Loopback(), p.Outside.Port()), netip.AddrPortFrom(inside, p.Inside))
		}
	}
	return gateway, nil
}

func listen(o Options, cfg config.Control, log zerolog.Logger) (*control.Servers, error) {
	id := control.Identity{ConfigPath: o.ConfigPath, Name: cmp.Or(o.Name, strconv.Itoa(os.Getpid()))}
	if o.Name != "" && control.IsRunning(o.Name) {
		return nil, fmt.Errorf("--name: a router called %s is running", o.Name)
	}
	return control.ListenOrDoWithout(id, cfg, log)
}

// linger lets what the command sent last get across. Its kernel goes on sending
// after it has ended. A process that it left behind gets a bounded wait.
func linger(r *router.Router, gateway *netstack.Gateway, rtt time.Duration, signals <-chan os.Signal) {
	const longest, pause = time.Minute, 5 * time.Millisecond
	idleTimeout := 2*time.Second + 4*rtt
	var sent uint64
	start, quiet := time.Now(), 0
	for progress := start; quiet < 2 && time.Since(progress) < idleTimeout && time.Since(start) < longest; {
		stats := r.Stats()
		var total uint64
		pending := stats.Held
		for _, class := range stats.Pipelines[packet.Upload] {
			total += class.Sent.Bytes
			pending += class.Queued + class.InFlight
		}
		if total != sent {
			sent = total
			progress = time.Now()
		}
		quiet++
		if pending > 0 || gateway.Sending() {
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
