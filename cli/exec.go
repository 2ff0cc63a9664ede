package cli

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/exec"
	"qrouter/internal/printable"
)

func execCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run one command behind an emulated link, without root",
		Long: "Run one command in a new network namespace, behind a link with limited bandwidth, latency and loss.\n\n" +
			"The link's flags apply to each direction, so --delay 20ms adds 40 ms to the RTT. They override\n" +
			"the config file. TCP connections end at the router, which continues them over ordinary sockets.\n" +
			"Nothing on this machine is changed, and no root is needed where user namespaces are allowed.\n\n" +
			"The exit code is the command's, or 125 if qrouter fails, 126 if the command cannot be run, and\n127 if it is not found.",
		Example: "  qrouter exec --rate 10mbit --delay 20ms -- curl -I https://example.org/\n" +
			"  qrouter exec --profile lte -- bash\n" +
			"  qrouter exec --loopback --delay 50ms -- pytest",
		DisableFlagsInUseLine: true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return exit{exec.FailureCode, errors.New("give a command to run")}
			}
			return nil
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return exit{exec.FailureCode, err} })
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	link := linkFlags(cmd, "each direction")
	var o exec.Options
	flags.StringVarP(&o.ConfigPath, "config", "c", "", "a configuration `FILE` for the link, classes and rules")
	flags.BoolVar(&o.Loopback, "loopback", false, "also put the link between the command's own processes, on localhost")
	flags.BoolVar(&o.AllowLoopback, "allow-loopback", false, "let the command reach this machine's 127.0.0.1, at $"+exec.HostVariable)
	flags.BoolVar(&o.AllowLinkLocal, "allow-link-local", false, "let the command reach 169.254.0.0/16, where clouds keep credentials")

	published := flags.StringArrayP("publish", "p", nil, "forward `[ADDRESS:]PORT:PORT[/udp]` from this machine, by default from 127.0.0.1, to a server inside")
	localhost := flags.StringSlice("localhost", nil, "forward the command's localhost:`PORT` to this machine's")
	flags.StringVar(&o.Name, "name", "", "the `NAME` by which status, set and the others find it; by default its process id")
	flags.StringVar(&o.Summary, "summary", "", "write the totals to this `FILE` at the end, as JSON")
	flags.StringVar(&o.Pcap, "pcap", "", "write a capture to this `FILE`")
	recordFlags(cmd, &o.Record)

	cmd.RunE = func(_ *cobra.Command, args []string) error {
		o.Link = link()
		if err := parsePorts(&o, *published, *localhost); err != nil {
			return exit{exec.FailureCode, err}
		}
		if len(o.Name) > 40 || strings.ContainsAny(o.Name, "/:= ") || !printable.Is(o.Name) {
			return exit{exec.FailureCode, fmt.Errorf("--name: %q is not one word of up to 40 characters, without a slash or a colon", o.Name)}
		}
		return withReport(cmd, o.Record, func() error {
			code, err := exec.Run(o, args)
			return exit{code, err}
		})
	}
	return cmd
}

func parsePorts(o *exec.Options, published, localhost []string) error {
	for _, text := range published {
		p, err := config.ParsePublication(text)
		if err != nil {
			return fmt.Errorf("--publish: %w", err)
		}
		o.Published = append(o.Published, p)
	}
	for _, text := range localhost {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil || port == 0 || port == math.MaxUint16 { // which no routing rule can name
			return fmt.Errorf("--localhost: %q is not a port from 1 to 65534", text)
		}
		o.LocalhostPorts = append(o.LocalhostPorts, uint16(port))
	}
	return nil
}
