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
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

// Servers holds the listeners of one router.
type Servers struct {
	// sockets is empty if there is no place for one. The first is that of control.socket, if that is set.
	sockets []*socket
	http    []*httpListener
	hosts   []string
	token   string
}

// Listen opens what the config asks for. Only control.socket can make it fail: an HTTP address
// that cannot be opened is tried again while Serve runs.
func Listen(id Identity, cfg config.Control, log zerolog.Logger) (*Servers, error) {
	s := &Servers{hosts: cfg.Hosts, token: cfg.Token}
	if cfg.Socket != "" {
		chosen, err := listenSocket(id, cfg.Socket)
		if err != nil {
			return nil, err
		}
		s.sockets = append(s.sockets, chosen)
	}
	if cfg.Socket == "" || id.Name != "" { // a command that is given only the name cannot know control.socket
		usual, err := listenSocket(id, "")
		switch {
		case err == nil:
			s.sockets = append(s.sockets, usual)
		case cfg.Socket == "":
			log.Warn().Err(err).Msg("there is no control socket: set one with control.socket")
		default:
			log.Warn().Err(err).Msg("commands cannot find this router by its name: give them its config with -c")
		}
	}
	for _, address := range cfg.HTTP {
		if slices.ContainsFunc(s.http, func(l *httpListener) bool { return l.address == address }) {
			continue
		}
		l := &httpListener{address: address, log: log}
		l.open()
		s.http = append(s.http, l)
	}
	return s, nil
}

// ListenOrDoWithout is for a command that reads the config of another, whose router may hold the addresses of its [control].
// It does not try those again, since it would take them while that router restarts.
func ListenOrDoWithout(id Identity, cfg config.Control, log zerolog.Logger) (*Servers, error) {
	s, err := Listen(id, cfg, log)
	if err == nil {
		inUse := slices.IndexFunc(s.http, func(l *httpListener) bool { return errors.Is(l.err, syscall.EADDRINUSE) })
		if inUse < 0 {
			return s, nil
		}
		err = s.http[inUse].err
		s.Close()
	}
	log.Warn().Err(err).Msg("[control] is left out")
	return Listen(id, config.Control{}, log)
}

// Serve returns when ctx is done. setFindings is that of service.Host.
func (s *Servers) Serve(ctx context.Context, r Backend, setFindings func(source string, findings ...service.Finding)) error {
	group, ctx := errgroup.WithContext(ctx)
	api := NewAPI(r)
	guard := func(dashboard http.Handler) http.Handler { return withToken(s.token, api, dashboard) }
	for _, l := range s.http {
		group.Go(func() error {
			l.run(ctx, setFindings, func(ctx context.Context, listener net.Listener) error {
				return serveHTTP(ctx, listener, r, s.hosts, guard)
			})
			return nil
		})
	}
	for _, socket := range s.sockets {
		group.Go(func() error { return serve(ctx, &http.Server{Handler: api}, socket) })
	}
	return group.Wait()
}

// Sockets returns their paths, with that of control.socket first.
func (s *Servers) Sockets() (paths []string) {
	for _, socket := range s.sockets {
		path, _ := filepath.Abs(socket.path) // it was possible to listen there
		paths = append(paths, path)
	}
	return paths
}

// Close removes the sockets.
func (s *Servers) Close() {
	for _, l := range s.http {
		l.close()
	}
	for _, socket := range s.sockets {
		socket.remove()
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
