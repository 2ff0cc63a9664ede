package control

import (
	"context"
	"embed"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/internal/structure/fair"
)

const maxHTTPConnections = 64

//go:embed dashboard
var files embed.FS

// ServeHTTP serves the dashboard, /metrics and /healthz until ctx is done. It
// answers to addresses, to localhost, and to the names in hosts.
func ServeHTTP(ctx context.Context, listener net.Listener, r Backend, hosts []string) error {
	return serveHTTP(ctx, listener, r, hosts, func(dashboard http.Handler) http.Handler { return dashboard })
}

func serveHTTP(ctx context.Context, listener net.Listener, r Backend, hosts []string, around func(http.Handler) http.Handler) error {
	dashboard, err := fs.Sub(files, "dashboard")
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(dashboard))
	mux.Handle("GET /status", statusHandler(r))
	mux.Handle("GET /usage", withHistory(r, serveUsage))
	mux.Handle("GET /busiest", busiestHandler(r))
	mux.Handle("GET /metrics", metricsHandler(r))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		r.Stats() // returns only if the forwarding loop comes round
		_, _ = io.WriteString(w, "ok\n")
	})
	guarded := http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if !knownHost(request.Host, hosts) {
			http.Error(w, "unknown host name: use an address, or add the name to control.http_hosts", http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, request)
	})
	server := &http.Server{Handler: around(guarded), ReadTimeout: 10 * time.Second, WriteTimeout: 20 * time.Second, IdleTimeout: 30 * time.Second}
	return serve(ctx, server, fair.LimitListener(listener, maxHTTPConnections))
}

// knownHost keeps a web page from reading the router through a name that it has pointed here.
func knownHost(header string, hosts []string) bool {
	name, _, err := net.SplitHostPort(header)
	if err != nil {
		name = strings.Trim(header, "[]")
	}
	_, notAnAddress := netip.ParseAddr(name)
	return notAnAddress == nil || slices.ContainsFunc(append([]string{"localhost"}, hosts...), func(known string) bool { return strings.EqualFold(known, name) })
}
