// Package control lets people and programs see into a running router.
//
// The control socket, which only its owner can open, speaks HTTP and can do
// everything. The TCP addresses of [control] http only show, unless a request has the token. Neither holds the
// router up: each asks it for a copy of what it needs, and then takes its time.
//
// It may import service, config, linux, structure and the core.
package control

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
)

// Servers holds the listeners of one router.
type Servers struct {
	socket *socket // nil if there is no place for one
	http   []net.Listener
	// awaited are the addresses for HTTP that no interface has yet.
	awaited []netip.AddrPort
	hosts   []string
	token   string
	log     zerolog.Logger
}

// Listen opens all that the config asks for, or nothing. With waitForAddresses, an HTTP address that no interface has yet is no error.
func Listen(id Identity, cfg config.Control, waitForAddresses bool, log zerolog.Logger) (*Servers, error) {
	s := &Servers{hosts: cfg.Hosts, token: cfg.Token, log: log}
	var err error
	if s.socket, err = listenSocket(id, cfg.Socket); err != nil && cfg.Socket != "" {
		return nil, err
	} else if err != nil {
		log.Warn().Err(err).Msg("there is no control socket: set one with control.socket")
	}
	for _, address := range cfg.HTTP {
		if waitForAddresses && !isHere(address.Addr()) {
			log.Warn().Stringer("address", address).Msg("the dashboard waits for its address")
			s.awaited = append(s.awaited, address)
			continue
		}
		listener, err := ListenHTTP(address)
		if err != nil {
			s.Close()
			return nil, err
		}
		s.announce(listener)
		s.http = append(s.http, listener)
	}
	return s, nil
}

// ListenOrDoWithout is for a command that reads the config of another, whose router may hold the addresses of its [control].
func ListenOrDoWithout(id Identity, cfg config.Control, log zerolog.Logger) (*Servers, error) {
	s, err := Listen(id, cfg, false, log)
	if err != nil {
		log.Warn().Err(err).Msg("[control] is left out")
		return Listen(id, config.Control{}, false, log)
	}
	return s, nil
}

func (s *Servers) announce(listener net.Listener) {
	s.log.Info().Str("url", "http://"+listener.Addr().String()+"/").Msg("dashboard")
}

// Serve returns when ctx is done.
func (s *Servers) Serve(ctx context.Context, r Backend) error {
	group, ctx := errgroup.WithContext(ctx)
	api := newAPI(r)
	guard := func(dashboard http.Handler) http.Handler { return withToken(s.token, api, dashboard) }
	for _, listener := range s.http {
		group.Go(func() error { return serveHTTP(ctx, listener, r, s.hosts, guard) })
	}
	for _, address := range s.awaited {
		group.Go(func() error {
			listener := awaitHTTP(ctx, address)
			if listener == nil {
				return nil
			}
			s.announce(listener)
			return serveHTTP(ctx, listener, r, s.hosts, guard)
		})
	}
	if s.socket != nil {
		group.Go(func() error { return serve(ctx, &http.Server{Handler: api}, s.socket) })
	}
	return group.Wait()
}

// Socket returns its path, or "" if there is none.
func (s *Servers) Socket() string {
	if s.socket == nil {
		return ""
	}
	path, _ := filepath.Abs(s.socket.path) // it was possible to listen there
	return path
}

// Close removes the socket.
func (s *Servers) Close() {
	for _, listener := range s.http {
		_ = listener.Close() // it may be closed already
	}
	if s.socket != nil {
		s.socket.remove()
	}
}

func serve(ctx context.Context, server *http.Server, listener net.Listener) error {
	server.ReadHeaderTimeout = 5 * time.Second
	server.MaxHeaderBytes = 16 << 10
	server.ConnContext = rememberConn
	server.ErrorLog = log.New(io.Discard, "", 0) // what clients do wrong is not for our log
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	stopped := make(chan struct{})
	context.AfterFunc(ctx, func() {
		defer close(stopped)
		// A moment for a capture to end its file, but no more for a reader who has stopped reading.
		grace, cancel := context.WithTimeout(context.Background(), 300*time.Millisecond)
		defer cancel()
		_, _ = server.Shutdown(grace), server.Close()
	})
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	<-stopped
	return nil
}
