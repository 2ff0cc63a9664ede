package rig

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// IperfSum is a total in iperf3's report.
type IperfSum struct {
	Seconds, Bytes float64
	BitsPerSecond  float64 `json:"bits_per_second"`
	Retransmits    int
	Packets        int
	LostPackets    int `json:"lost_packets"`
}

type IperfReport struct {
	Error string
	Start struct {
		Connected []struct {
			RemoteHost string `json:"remote_host"`
			RemotePort int    `json:"remote_port"`
		}
	}
	End struct {
		Sent     IperfSum `json:"sum_sent"`
		Received IperfSum `json:"sum_received"`
	}
}

// Transfer is an iperf3 client and a server of its own.
type Transfer struct{ Client, Server *Process }

var iperfPorts atomic.Int32

// Iperf starts a transfer to an address at which the server can be reached.
func (h *Host) Iperf(server *Host, address, options string) Transfer {
	h.T.Helper()
	return server.iperfFor(func(client string) *Process { return h.Start("%s", client) }, address, options)
}

// iperfFor starts a server, and hands startClient the command line for its client.
func (h *Host) iperfFor(startClient func(string) *Process, address, options string) Transfer {
	h.T.Helper()
	port := 5200 + iperfPorts.Add(1)
	server := h.Start("iperf3 --server --one-off --json --port %d", port)
	h.AwaitListener("t", int(port))
	return Transfer{startClient(fmt.Sprintf("iperf3 --json --connect-timeout 10000 --client %s --port %d %s", address, port, options)), server}
}

// AwaitListener takes "t" for TCP or "u" for UDP.
func (h *Host) AwaitListener(proto string, port int) {
	h.T.Helper()
	Eventually(h.T, fmt.Sprint("a listener on port ", port), func() bool { return h.Run("ss -Hln%s sport = %d", proto, port) != "" })
}

func (l *Lab) Iperf(options string) Transfer { return l.Client.Iperf(l.Server, ServerIP, options) }

func (p *Process) IperfReport() (report IperfReport) {
	p.T.Helper()
	if err := json.Unmarshal([]byte(p.Succeed()), &report); err != nil || report.Error != "" {
		p.T.Fatalf("%v: %v %s", p.Cmd, err, report.Error)
	}
	return report
}

// Goodput waits for the end, and returns the bits per second received.
func (t Transfer) Goodput() float64 { return t.Client.IperfReport().End.Received.BitsPerSecond }

var pingTime = regexp.MustCompile(`time=([\d.]+) ms`)

// Ping returns the sorted RTTs of the replies.
func (h *Host) Ping(options string) []time.Duration { return ParseRTTs(h.Run("ping -n %s", options)) }

// PingOnce reads ping's summary, which unlike its other lines keeps the microseconds.
func (h *Host) PingOnce(address string) time.Duration {
	_, summary, _ := strings.Cut(h.Run("ping -q -c 1 %s", address), "mdev = ")
	ms, _, _ := strings.Cut(summary, "/")
	d, err := time.ParseDuration(ms + "ms")
	Must(h.T, err)
	return d
}

func ParseRTTs(output string) (times []time.Duration) {
	for _, match := range pingTime.FindAllStringSubmatch(output, -1) {
		ms, _ := strconv.ParseFloat(match[1], 64) // the pattern has checked it
		times = append(times, time.Duration(ms*float64(time.Millisecond)))
	}
	slices.Sort(times)
	return times
}

func Median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
