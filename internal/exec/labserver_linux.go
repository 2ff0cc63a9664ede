package exec

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/processes"
	"qrouter/internal/network"
)

// maxLabRequest has room for a command line and its environment.
const maxLabRequest = 4 << 20

// labServer answers the commands to a running lab. control.Lab is its client.
type labServer struct {
	lab  *network.Network
	name string
	apis map[*network.Node]func() (http.Handler, error)
	// started is closed when the routers run and the programs are ready.
	started chan struct{}
	// answering is held for reading while a fault is applied. The lab waits for it, so that a client learns why that has failed.
	answering sync.RWMutex
}

func newLabServer(lab *network.Network, name string) *labServer {
	s := &labServer{lab: lab, name: name, apis: map[*network.Node]func() (http.Handler, error){}, started: make(chan struct{})}
	for _, node := range lab.Nodes {
		s.apis[node] = sync.OnceValues(func() (http.Handler, error) {
			d, err := node.Settings()
			if err != nil {
				return nil, err
			}
			return control.NewAPI(d.Backend()), nil
		})
	}
	return s
}

// listen takes the socket that the outer process has opened.
func (s *labServer) listen(outer *os.File) error {
	outside, err := net.FileListener(outer)
	if err = errors.Join(err, outer.Close(), os.MkdirAll(filepath.Dir(control.InnerLabSocket), 0o700)); err != nil {
		return err
	}
	inside, err := net.Listen("unix", control.InnerLabSocket)
	if err != nil {
		return err
	}
	go s.serve(outside, true)
	go s.serve(inside, false)
	return nil
}

// serve runs until the process ends. Commands from outside wait for the start. Those from inside cannot, since
// the start may be waiting for them.
func (s *labServer) serve(listener net.Listener, isOutside bool) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /lab", s.describe)
	mux.HandleFunc("POST /faults", s.applyFault)
	mux.HandleFunc("GET /nodes/{name}/entry", s.describeEntry)
	mux.HandleFunc("/nodes/{name}/api/", s.passToNode)
	mux.HandleFunc("POST /exec", s.runForClient)
	mux.HandleFunc("POST /dashboards/{address}", s.connectToDashboard)
	server := http.Server{
		ReadHeaderTimeout: 5 * time.Second,
		ErrorLog:          log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			if isOutside && request.URL.Path != "/lab" {
				<-s.started
			}
			request.Body = http.MaxBytesReader(w, request.Body, maxLabRequest)
			mux.ServeHTTP(w, request)
		}),
	}
	_ = server.Serve(ownersListener{listener}) // a client says that the lab does not answer
}

// ownersListener closes other users' connections at once.
type ownersListener struct{ net.Listener }

func (l ownersListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || control.IsOwnUser(conn.(*net.UnixConn)) {
			return conn, err
		}
		_ = conn.Close() // nothing was sent
	}
}

func (s *labServer) describe(w http.ResponseWriter, _ *http.Request) {
	status := control.LabStatus{Name: s.name, File: s.lab.Path}
	for _, node := range s.lab.Nodes {
		shown := control.LabNode{
			Name: node.Name, Kind: "host", Addresses: node.AllAddresses(), HasLink: node.Daemon != nil, State: string(node.State()), CutOff: node.CutOff(),
		}
		if node.IsRouter {
			shown.Kind = "router"
		}
		status.Nodes = append(status.Nodes, shown)
	}
	_ = json.NewEncoder(w).Encode(status) // the client may have gone
}

func (s *labServer) applyFault(w http.ResponseWriter, request *http.Request) {
	s.answering.RLock()
	defer s.answering.RUnlock()
	defer func() { _ = http.NewResponseController(w).Flush() }() // the client may have gone
	var fault config.Fault
	var warning string
	err := json.NewDecoder(request.Body).Decode(&fault)
	if err == nil {
		// A restart goes on when the client has gone, which it has if it was a part of the run.
		warning, err = s.lab.Apply(context.WithoutCancel(request.Context()), fault)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	var outcome control.Outcome
	if warning != "" {
		outcome.Warnings = []string{warning}
	}
	_ = json.NewEncoder(w).Encode(outcome) // the client may have gone
}

// awaitAnswers returns when the faults that were being applied have been answered.
func (s *labServer) awaitAnswers() {
	answered := make(chan struct{})
	go func() {
		s.answering.Lock()
		defer s.answering.Unlock()
		close(answered)
	}()
	select {
	case <-answered:
	case <-time.After(time.Second): // a client has stopped in the middle of its request
	}
}

func (s *labServer) describeEntry(w http.ResponseWriter, request *http.Request) {
	host := s.lab.Find(request.PathValue("name"))
	if host == nil || host.IsRouter {
		var names []string
		for _, node := range s.lab.Nodes {
			if !node.IsRouter {
				names = append(names, node.Name)
			}
		}
		const format = "the lab has no host %q, and a router runs no programs; its hosts are %s"
		http.Error(w, fmt.Sprintf(format, request.PathValue("name"), strings.Join(names, ", ")), http.StatusNotFound)
		return
	}
	entry, err := host.Entry()
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	if entry.Mounts == "" && slices.ContainsFunc(s.lab.Nodes, func(node *network.Node) bool { return len(node.Private) > 0 }) {
		entry.Mounts = "/proc/" + processes.OwnID() + "/ns/mnt" // the client may have another host's directories
	}
	_ = json.NewEncoder(w).Encode(entry) // the client may have gone
}

// passToNode serves a node's own API.
func (s *labServer) passToNode(w http.ResponseWriter, request *http.Request) {
	prefix := "/nodes/" + request.PathValue("name") + "/api"
	node := s.lab.Find(request.PathValue("name"))
	switch {
	case node == nil:
		http.NotFound(w, request)
		return
	case node.Daemon == nil && request.URL.Path != prefix+"/set":
		http.Error(w, fmt.Sprintf("%s has no link of its own; add a line [host.%[1]s.link] to the lab's file", node.Name), http.StatusConflict)
		return
	}
	api, err := s.apis[node]()
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	http.StripPrefix(prefix, api).ServeHTTP(w, request)
}

// upgrade answers control.Lab's Upgrade.
func upgrade(w http.ResponseWriter) (*net.UnixConn, error) {
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	if _, err := io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\n"); err != nil {
		_ = conn.Close() // the client has gone
		return nil, err
	}
	return conn.(*net.UnixConn), nil
}
