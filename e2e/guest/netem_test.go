//go:build guest

package guest

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"qrouter/e2e/rig"
)

var netemLines = []string{
	"delay 100ms 20ms",
	"delay 100ms 20ms 25%",
	"delay 100ms 20ms distribution normal",
	"delay 100ms 20ms distribution pareto",
	"delay 100ms 20ms distribution paretonormal",
	"delay 10ms 15ms",
	"loss 10% 25%",
	"loss gemodel 2% 20% 70% 0.5%",
	"loss state 2% 20% 30% 50% 1%",
	"loss 10% ecn",
	"delay 5ms loss 20% duplicate 20% corrupt 5%",
	"delay 50ms reorder 25% 50%",
	"delay 10ms reorder 100% gap 5",
	"delay 20ms loss 5% rate 800kbit limit 50",
	"delay 20ms 10ms rate 2mbit 10 48 5",
	"delay 1001ms limit 300", // with 1s, each packet would arrive just as another leaves, and microseconds would decide
	"delay 10ms slot 5ms 20ms",
	"slot distribution normal 10ms 3ms packets 6",
}

const (
	streamPackets  = 10_000
	streamInterval = 2 * time.Millisecond
	streamPayload  = 200
	// The stream is cut into parts, whose spread gives the sampling error.
	streamParts = 20
)

// received is a datagram of the stream at the far end.
type received struct {
	number    int
	delay     time.Duration
	overtaken bool
	marked    bool
}

// streamFigures are those of the table. resolution is a difference that does not count.
var streamFigures = []struct {
	name       string
	resolution float64
	of         func(part *streamPart) float64
}{
	{"Mean, ms", 0.2, func(p *streamPart) float64 { return mean(p.delays) }},
	{"Deviation, ms", 0.2, func(p *streamPart) float64 { return deviation(p.delays) }},
	{"Loss, %", 0.05, func(p *streamPart) float64 { return 100 * p.lost / p.sent }},
	{"Burst length", 0.05, func(p *streamPart) float64 { return p.lost / max(p.bursts, 1) }},
	{"Reordered, %", 0.1, func(p *streamPart) float64 { return 100 * p.overtaken / p.sent }},
	{"Duplicated or marked, %", 0.05, func(p *streamPart) float64 { return 100 * p.extra / p.sent }},
}

// It prints the table in docs/how-to/from-netem.md, and needs the steady processor of `e2e/guest/run netem`.
func TestNetemLinesAgreeWithNetem(t *testing.T) {
	table := "| Line |"
	for _, figure := range streamFigures {
		table += " " + figure.name + " |"
	}
	table += "\n|" + strings.Repeat(" --- |", len(streamFigures)+1) + "\n"
	for _, line := range netemLines {
		t.Run(line, func(t *testing.T) {
			kernel := crossLine(t, func(h *rig.Host) { h.Run("tc qdisc add dev eth0 root netem %s", line) })
			ours := crossLine(t, func(h *rig.Host) {
				rig.Start(t, "ip", "netns", "exec", h.Name, rig.Binary, "shape", "eth0", "--netem", line).Await(`"running"`)
			})
			table += "| `" + line + "` |"
			for _, figure := range streamFigures {
				want, wantError := estimate(kernel, figure.of)
				got, gotError := estimate(ours, figure.of)
				table += fmt.Sprintf(" %.1f / %.1f |", want, got)
				if allowed := 4*math.Hypot(wantError, gotError) + figure.resolution; !(math.Abs(got-want) <= allowed) {
					t.Errorf("%s: netem has %.2f, and qrouter %.2f, which differ by more than %.2f", figure.name, want, got, allowed)
				}
			}
			table += "\n"
		})
	}
	fmt.Print(table)
}

// crossLine sends the stream from a host whose interface has been impaired, and returns what arrives.
func crossLine(t *testing.T, impair func(*rig.Host)) []received {
	sender, receiver := rig.NewHost(t), rig.NewHost(t)
	sender.Run("ip link add eth0 type veth peer name eth0 address 02:00:00:00:00:02 netns %s", receiver.Name)
	sender.Sysctl("net.ipv6.conf.eth0.disable_ipv6", "1")
	sender.BringUp("eth0", "192.0.2.1/24")
	receiver.BringUp("eth0", "192.0.2.2/24")
	sender.Run("ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth0")
	impair(sender)

	const ect0 = 2
	from, to := sender.UDP("192.0.2.1:0"), receiver.UDP("192.0.2.2:9")
	from.Set(func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, ect0) })
	for _, option := range [][3]int{{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1}, {unix.IPPROTO_IP, unix.IP_RECVTOS, 1}, {unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1 << 26}} {
		to.Set(func(fd int) error { return unix.SetsockoptInt(fd, option[0], option[1], option[2]) })
	}
	payload := make([]byte, streamPayload)
	runtime.GC() // so that no collection delays the stream
	// The kernel turns timestamps on in a work queue. A packet that came before that would get the time of its read.
	start := time.Now().Add(100 * time.Millisecond)
	for number := range streamPackets {
		due := start.Add(time.Duration(number) * streamInterval)
		sleepUntil(due)
		late := time.Since(due)
		if late > streamInterval/4 {
			t.Logf("packet %d is sent %v late", number, late)
		}
		binary.BigEndian.PutUint64(payload, uint64(number))
		binary.BigEndian.PutUint64(payload[8:], uint64(time.Now().UnixNano()))
		_, err := from.WriteToUDPAddrPort(payload, netip.MustParseAddrPort("192.0.2.2:9"))
		rig.Must(t, err)
	}
	return readStream(t, to)
}

// sleepUntil is exact, where Go's timers are only good to a millisecond. At a line's limit, one packet that is early
// or late by that much takes another's place, and so changes the loss bursts for the rest of the stream.
func sleepUntil(at time.Time) {
	for time.Now().Before(at) {
		wait := unix.NsecToTimespec(max(int64(time.Until(at)), 0))
		_ = unix.Nanosleep(&wait, nil) // a signal may end it early
	}
}

// readStream reads until the socket has been empty for longer than any line's delay.
func readStream(t *testing.T, socket rig.UDPSocket) (stream []received) {
	payload, control := make([]byte, streamPayload), make([]byte, 128)
	for highest := -1; ; {
		rig.Must(t, socket.SetReadDeadline(time.Now().Add(2*time.Second)))
		_, controlLen, _, _, err := socket.ReadMsgUDPAddrPort(payload, control)
		if err != nil {
			return stream
		}
		messages, err := unix.ParseSocketControlMessage(control[:controlLen])
		rig.Must(t, err)
		r := received{number: int(binary.BigEndian.Uint64(payload))}
		for _, m := range messages {
			if m.Header.Level == unix.IPPROTO_IP {
				r.marked = m.Data[0]&3 == 3
				continue
			}
			arrived := binary.NativeEndian.Uint64(m.Data)*1e9 + binary.NativeEndian.Uint64(m.Data[8:])
			r.delay = time.Duration(arrived - binary.BigEndian.Uint64(payload[8:]))
		}
		r.overtaken = r.number < highest
		highest = max(highest, r.number)
		stream = append(stream, r)
	}
}

// streamPart sums up consecutive packets. extra counts the duplicates and the ECN marks.
type streamPart struct {
	delays                               []float64
	sent, lost, bursts, overtaken, extra float64
}

func summarise(stream []received, first, end int) *streamPart {
	part := &streamPart{sent: float64(end - first)}
	var seen [streamPackets]bool
	for _, r := range stream {
		if r.number < first || r.number >= end {
			continue
		}
		if seen[r.number] || r.marked {
			part.extra++
		}
		if r.overtaken {
			part.overtaken++
		}
		seen[r.number] = true
		part.delays = append(part.delays, milliseconds(r.delay))
	}
	for number := first; number < end; number++ {
		if !seen[number] {
			part.lost++
		}
		if !seen[number] && (number == first || seen[number-1]) {
			part.bursts++
		}
	}
	return part
}

// estimate returns a figure of the whole stream, and its standard error by the method of batch means.
func estimate(stream []received, figure func(*streamPart) float64) (value, standardError float64) {
	const length = streamPackets / streamParts
	var values []float64
	for part := range streamParts {
		values = append(values, figure(summarise(stream, part*length, (part+1)*length)))
	}
	return figure(summarise(stream, 0, streamPackets)), deviation(values) / math.Sqrt(streamParts)
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

func deviation(values []float64) float64 {
	middle := mean(values)
	var squares []float64
	for _, v := range values {
		squares = append(squares, (v-middle)*(v-middle))
	}
	return math.Sqrt(mean(squares))
}
