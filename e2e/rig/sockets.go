package rig

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func setOption(raw syscall.RawConn, set func(fd int) error) (err error) {
	controlErr := raw.Control(func(fd uintptr) { err = set(int(fd)) })
	return errors.Join(controlErr, err)
}

// TryDial connects from a port, or with 0 from any.
func (h *Host) TryDial(from int, address string, timeout time.Duration) (conn net.Conn, err error) {
	h.T.Helper()
	dialer := net.Dialer{Timeout: timeout, LocalAddr: &net.TCPAddr{Port: from}, KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		return setOption(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
	}}
	h.Do(func() error {
		conn, err = dialer.DialContext(context.Background(), "tcp", address)
		return nil
	})
	if err != nil {
		return nil, err
	}
	h.T.Cleanup(func() { _ = conn.Close() })
	return conn, conn.SetDeadline(time.Now().Add(Timeout))
}

func (h *Host) Dial(from int, address string) *net.TCPConn {
	h.T.Helper()
	conn, err := h.TryDial(from, address, Timeout)
	Must(h.T, err)
	return conn.(*net.TCPConn)
}

// Serve handles TCP connections until the test ends, and returns its address.
func (h *Host) Serve(address string, handle func(net.Conn)) string {
	h.T.Helper()
	var listener net.Listener
	h.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	})
	h.T.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				handle(conn)
				_ = conn.Close()
			}()
		}
	}()
	return listener.Addr().String()
}

// Echo and ReportEndpoints are handlers for Serve. Their failures show at the client.
func Echo(conn net.Conn) { _, _ = io.Copy(conn, conn) }

func ReportEndpoints(conn net.Conn) {
	_, _ = io.WriteString(conn, conn.RemoteAddr().(*net.TCPAddr).IP.String()+" to "+conn.LocalAddr().String())
}

func ReadAll(t testing.TB, conn net.Conn) string {
	t.Helper()
	b, err := io.ReadAll(conn)
	Must(t, err)
	return string(b)
}

// CheckEcho sends pseudo-random bytes, and compares their hash with that of what comes back.
func CheckEcho(conn net.Conn, size int64) error {
	data := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	go func() { _, _ = io.Copy(conn, data()) }()
	got, want := sha256.New(), sha256.New()
	if _, err := io.CopyN(got, conn, size); err != nil {
		return err
	}
	_, _ = io.Copy(want, data()) // neither end can fail
	if !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
		return fmt.Errorf("hash %x, want %x", got.Sum(nil), want.Sum(nil))
	}
	return nil
}

func WantEcho(t testing.TB, conn net.Conn, size int64) {
	t.Helper()
	Must(t, CheckEcho(conn, size))
}

func EchoThrough(t testing.TB, client, server *Host, address string, size int64) {
	t.Helper()
	WantEcho(t, client.Dial(0, server.Serve(net.JoinHostPort(address, "0"), Echo)), size)
}

// UDPSocket is a UDP socket whose failures end the test.
type UDPSocket struct {
	*net.UDPConn
	T testing.TB
}

func (h *Host) UDP(address string) UDPSocket {
	h.T.Helper()
	d := UDPSocket{T: h.T}
	h.Do(func() (err error) {
		d.UDPConn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	})
	h.T.Cleanup(func() { _ = d.Close() })
	Must(h.T, d.SetDeadline(time.Now().Add(Timeout)))
	return d
}

func (d UDPSocket) Set(option func(fd int) error) {
	d.T.Helper()
	raw, err := d.SyscallConn()
	Must(d.T, err)
	Must(d.T, setOption(raw, option))
}

func (d UDPSocket) Send(to string, payload []byte) {
	d.T.Helper()
	_, err := d.WriteToUDPAddrPort(payload, netip.MustParseAddrPort(to))
	Must(d.T, err)
}

func (d UDPSocket) Receive() (payload []byte, from string) {
	d.T.Helper()
	payload = make([]byte, 1<<16)
	n, source, err := d.ReadFromUDPAddrPort(payload)
	Must(d.T, err)
	return payload[:n], netip.AddrPortFrom(source.Addr().Unmap(), source.Port()).String()
}

func (h *Host) ServeHTTP(address, body string) {
	var listener net.Listener
	h.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	})
	h.T.Cleanup(func() { _ = listener.Close() })
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }))
	}()
}

// Request returns the whole HTTP response.
func (h *Host) Request(address, firstLine, hostHeader string) string {
	h.T.Helper()
	conn := h.Dial(0, address)
	_, err := io.WriteString(conn, firstLine+" HTTP/1.0\r\nHost: "+hostHeader+"\r\n\r\n")
	Must(h.T, err)
	return ReadAll(h.T, conn)
}
