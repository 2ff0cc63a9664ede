package traffic

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"qrouter/qdisc"
)

// UDP sends at a fixed rate, regardless of loss.
type UDP struct {
	Port uint16
	Rate qdisc.Rate
	// Size is the IP length of each packet, at least 36.
	Size int
	// Poisson makes the gaps random. A constant gap can synchronise with the link, and take every
	// slot that frees up in a full queue.
	Poisson bool
	// Echo makes the receiver return each packet, to measure the RTT.
	Echo bool
	Via  // Download is not supported
}

const udpHeaders = 28

func (u UDP) run(ctx context.Context, path Path, c clock) (Result, error) {
	target := net.UDPAddrFromAddrPort(netip.AddrPortFrom(path.Receiver, u.Port))
	var in, out *net.UDPConn
	if err := path.To.Do(func() (err error) { in, err = net.ListenUDP("udp", target); return err }); err != nil {
		return Result{}, err
	}
	defer func() { _ = in.Close() }() // holds no data to lose
	if err := path.From.Do(func() (err error) {
		out, err = (&net.Dialer{Control: control(u.mark)}).DialUDP(ctx, "udp", u.local(path), target.AddrPort())
		return err
	}); err != nil {
		return Result{}, err
	}
	defer func() { _ = out.Close() }() // likewise
	last := in
	if u.Echo {
		last = out
		go echo(in)
	}
	received := make(chan []time.Duration, 1)
	go func() { received <- u.receive(last, c) }()

	sent, err := u.send(ctx, out, c)
	if err == nil {
		err = c.sleepUntil(ctx, c.Total())
	}
	_ = last.Close() // ends receive
	delays := <-received
	return Result{
		Rate:  c.rate(int64(len(delays)) * int64(u.Size)),
		Loss:  1 - float64(len(delays))/float64(max(sent, 1)),
		Delay: median(delays),
	}, err
}

// echo ends when conn is closed.
func echo(conn *net.UDPConn) {
	for payload := make([]byte, 1<<16); ; {
		n, from, err := conn.ReadFromUDPAddrPort(payload)
		if err != nil {
			return
		}
		_, _ = conn.WriteToUDPAddrPort(payload[:n], from) // a failure counts as a loss
	}
}

// send stamps each packet with the time, and returns how many are to be measured.
func (u UDP) send(ctx context.Context, conn *net.UDPConn, c clock) (sent int, err error) {
	payload := make([]byte, u.Size-udpHeaders)
	for due := time.Duration(0); due < c.lastSend(); due += u.gap() {
		if err := c.sleepUntil(ctx, due); err != nil {
			return sent, err
		}
		now := c.now()
		binary.BigEndian.PutUint64(payload, uint64(now))
		if _, err := conn.Write(payload); err != nil {
			return sent, fmt.Errorf("send UDP: %w", err)
		}
		if c.inMeasurement(now) {
			sent++
		}
	}
	return sent, nil
}

func (u UDP) gap() time.Duration {
	mean := u.Rate.Time(u.Size)
	if u.Poisson {
		return time.Duration(rand.ExpFloat64() * float64(mean))
	}
	return mean
}

func (u UDP) receive(conn *net.UDPConn, c clock) (delays []time.Duration) {
	_ = conn.SetReadBuffer(4 << 20) // as much of it as the kernel grants
	payload := make([]byte, u.Size)
	for {
		if _, err := conn.Read(payload); err != nil {
			return delays
		}
		stamp := time.Duration(binary.BigEndian.Uint64(payload))
		if c.inMeasurement(stamp) {
			delays = append(delays, c.now()-stamp)
		}
	}
}

// IdleUDP opens that many flows with one packet each, in the first half of the warm-up.
type IdleUDP struct {
	FirstPort uint16
	Flows     int
}

func (u IdleUDP) run(ctx context.Context, path Path, c clock) (Result, error) {
	var conn *net.UDPConn
	if err := path.From.Do(func() (err error) { conn, err = net.ListenUDP("udp4", nil); return err }); err != nil {
		return Result{}, err
	}
	defer func() { _ = conn.Close() }() // holds no data to lose
	for i := range u.Flows {
		if err := c.sleepUntil(ctx, c.WarmUp/2/time.Duration(u.Flows)*time.Duration(i)); err != nil {
			return Result{}, err
		}
		if _, err := conn.WriteToUDPAddrPort(nil, netip.AddrPortFrom(path.Receiver, u.FirstPort+uint16(i))); err != nil {
			return Result{}, fmt.Errorf("send UDP: %w", err)
		}
	}
	return Result{}, nil
}

// Spray sends at a fixed rate to many closed ports in turn, which makes many flows.
type Spray struct {
	FirstPort uint16
	Flows     int
	Rate      qdisc.Rate
	Size      int
	Via       // Download is not supported
}

func (s Spray) run(ctx context.Context, path Path, c clock) (Result, error) {
	var conn net.PacketConn
	if err := path.From.Do(func() (err error) {
		conn, err = (&net.ListenConfig{Control: control(s.mark)}).ListenPacket(ctx, "udp4", s.local(path).String())
		return err
	}); err != nil {
		return Result{}, err
	}
	defer func() { _ = conn.Close() }() // holds no data to lose
	payload := make([]byte, s.Size-udpHeaders)
	gap := s.Rate.Time(s.Size)
	for i := 0; time.Duration(i)*gap < c.lastSend(); i++ {
		due := time.Duration(i) * gap
		if err := c.sleepUntil(ctx, due); err != nil {
			return Result{}, err
		}
		to := netip.AddrPortFrom(path.Receiver, s.FirstPort+uint16(i%s.Flows))
		if _, err := conn.(*net.UDPConn).WriteToUDPAddrPort(payload, to); err != nil {
			return Result{}, fmt.Errorf("send UDP: %w", err)
		}
	}
	return Result{}, nil
}
