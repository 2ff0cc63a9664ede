package portmap

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"qrouter/internal/config"
	"qrouter/internal/structure/fair"
)

// Sockets opens those of one LAN, which nothing else can reach.
type Sockets interface {
	// ListenUDP also takes a group, and joins it.
	ListenUDP(netip.AddrPort) (net.PacketConn, error)
	ListenTCP(netip.AddrPort) (net.Listener, error)
}

// Ports are those that a server listens on.
var Ports = []uint16{pcpPort, ssdpGroup.Port()}

// LAN is one whose hosts may ask.
type LAN struct {
	Sockets
	// Own are the router's addresses there, with their subnets.
	Own []netip.Prefix
	// Networks are all that lie behind it.
	Networks []netip.Prefix
}

func (l LAN) holds(client netip.Addr) bool {
	return slices.ContainsFunc(l.Networks, func(p netip.Prefix) bool { return p.Contains(client) }) &&
		!slices.ContainsFunc(l.Own, func(p netip.Prefix) bool { return p.Addr() == client })
}

// ownFor returns the router's IPv4 address that a client can best reach.
func (l LAN) ownFor(client netip.Addr) (own netip.Addr) {
	for _, p := range l.Own {
		if p.Addr().Is4() && (!own.IsValid() || p.Contains(client)) {
			own = p.Addr()
		}
	}
	return own
}

// The limits on requests. Those beyond them are dropped.
const (
	hostRate, hostBurst   = 10, 100 // a second
	totalRate, totalBurst = 40, 400
	maxClients            = 1024
	maxDatagram           = 1500
	maxConnections        = 32 // on each address
)

// Server answers on the LANs that it is told to serve.
type Server struct {
	book
	identity [sha256.Size]byte
	// began is the start of the epoch, by which clients learn that they should ask again.
	began atomic.Int64

	limitsMu sync.Mutex // also for announcers
	total    *rate.Limiter
	clients  map[netip.Addr]*rate.Limiter

	announcers map[net.PacketConn]bool
}

// New returns a server whose devices are named after the seed. It takes up those of the saved leases that the settings allow.
func New(cfg config.PortMapping, gateway Gateway, seed string, saved []Lease) (*Server, error) {
	s := &Server{
		book: book{cfg: cfg, gateway: gateway, now: time.Now}, identity: sha256.Sum256([]byte(seed)),
		total: rate.NewLimiter(totalRate, totalBurst), clients: map[netip.Addr]*rate.Limiter{}, announcers: map[net.PacketConn]bool{},
	}
	s.began.Store(s.now().Unix())
	var kept []Lease
	for _, l := range saved {
		if l.Description = plainText(l.Description); s.allows(&l) && l.Port != 0 && l.Expires.After(s.now()) && len(kept) < config.MaxLeases {
			kept = append(kept, l)
		}
	}
	return s, s.replace(kept)
}

func (s *Server) epoch() uint32 { return uint32(max(s.now().Unix()-s.began.Load(), 0)) }

func (s *Server) admits(lan LAN, client netip.Addr) bool {
	if !lan.holds(client) {
		return false
	}
	s.limitsMu.Lock()
	defer s.limitsMu.Unlock()
	if s.clients[client] == nil {
		if len(s.clients) >= maxClients {
			clear(s.clients) // the total still holds
		}
		s.clients[client] = rate.NewLimiter(hostRate, hostBurst)
	}
	return s.clients[client].AllowN(s.now(), 1) && s.total.AllowN(s.now(), 1)
}

// Serve answers on a LAN until the function is called. With an error it still serves what it could open.
func (s *Server) Serve(lan LAN) (stop func(), err error) {
	var open []io.Closer
	udp := func(at netip.AddrPort, answer func([]byte, netip.Addr) [][]byte) net.PacketConn {
		socket, failure := lan.ListenUDP(at)
		if err = errors.Join(err, failure); failure == nil {
			open = append(open, socket)
			go s.serveUDP(lan, socket, answer)
		}
		return socket
	}
	var announcers []net.PacketConn
	for _, own := range lan.Own {
		if s.cfg.PCP {
			socket := udp(netip.AddrPortFrom(own.Addr(), pcpPort), func(message []byte, client netip.Addr) [][]byte { return [][]byte{s.answerPCP(message, client)} })
			if socket != nil && own.Addr().Is4() {
				announcers = append(announcers, socket)
			}
		}
		if s.cfg.UPnP && own.Addr().Is4() {
			listener, failure := lan.ListenTCP(netip.AddrPortFrom(own.Addr(), httpPort))
			if err = errors.Join(err, failure); failure == nil {
				open = append(open, s.serveHTTP(lan, listener))
			}
		}
	}
	if s.cfg.UPnP && lan.ownFor(netip.Addr{}).IsValid() {
		udp(ssdpGroup, func(message []byte, client netip.Addr) [][]byte { return s.answerSearch(message, lan.ownFor(client)) })
	}
	s.limitsMu.Lock()
	defer s.limitsMu.Unlock()
	for _, socket := range announcers {
		s.announcers[socket] = true
	}
	return func() {
		s.limitsMu.Lock()
		defer s.limitsMu.Unlock()
		for _, socket := range announcers {
			delete(s.announcers, socket)
		}
		for _, socket := range open {
			_ = socket.Close() // holds no data to lose
		}
	}, err
}

func (s *Server) serveUDP(lan LAN, socket net.PacketConn, answer func([]byte, netip.Addr) [][]byte) {
	for message := make([]byte, maxDatagram); ; {
		n, from, err := socket.ReadFrom(message)
		if err != nil {
			return
		}
		if client := from.(*net.UDPAddr).AddrPort().Addr().Unmap(); s.admits(lan, client) {
			for _, datagram := range answer(message[:n], client) {
				if datagram != nil {
					_, _ = socket.WriteTo(datagram, from) // the client asks again
				}
			}
		}
	}
}

func (s *Server) serveHTTP(lan LAN, listener net.Listener) io.Closer {
	const patience = 5 * time.Second
	server := &http.Server{
		Handler: s.httpHandler(lan), ReadTimeout: patience, WriteTimeout: patience, IdleTimeout: patience, MaxHeaderBytes: 4 << 10, ErrorLog: log.New(io.Discard, "", 0),
	}
	go func() { _ = server.Serve(fair.LimitListener(listener, maxConnections)) }() // it ends with Close
	return closers{server, listener}
}

// closers has the listener too, since the server may not have begun.
type closers []io.Closer

func (c closers) Close() (err error) {
	for _, each := range c {
		err = errors.Join(err, each.Close())
	}
	return err
}

// Attend ends leases, and tells the LANs of a new WAN address, until ctx is done. It calls each once a second.
func (s *Server) Attend(ctx context.Context, each func()) {
	const reviewEvery = 5 // asking the host for its services is the dear part
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var public netip.Addr
	for tick, changed := 0, 0; ; tick++ {
		each()
		if now := s.gateway.Public(); now != public && now.IsValid() {
			public, changed = now, tick
			s.began.Store(s.now().Unix())
		}
		if since := tick - changed; public.IsValid() && since < 8 && since&(since-1) == 0 { // at ever longer gaps (RFC 6886, section 3.2.1)
			s.announce()
		}
		s.mu.Lock()
		leased := len(s.leases) > 0
		s.mu.Unlock()
		if leased && tick%reviewEvery == 0 {
			s.review(s.gateway.Reserved())
		} else {
			s.review(nil)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (s *Server) announce() {
	news := [][]byte{s.pmpAddress(), s.pcpHeader(opAnnounce, pcpSuccess, 0)}
	s.limitsMu.Lock()
	defer s.limitsMu.Unlock()
	for socket := range s.announcers {
		for _, message := range news {
			_, _ = socket.WriteTo(message, &net.UDPAddr{IP: net.IPv4allsys, Port: announcePort}) // it is repeated
		}
	}
}
