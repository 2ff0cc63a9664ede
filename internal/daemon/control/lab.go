package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"qrouter/internal/config"
)

// describeTimeout is short, so that one lab that is suspended does not hold up the commands to others.
const describeTimeout = 3 * time.Second

// LabStatus describes a running lab.
type LabStatus struct {
	Name  string    `json:"name"`
	File  string    `json:"file"`
	Nodes []LabNode `json:"nodes"`
}

// LabNode is a host or a router.
type LabNode struct {
	Name string `json:"name"`
	// Kind is "host" or "router".
	Kind      string       `json:"kind"`
	Addresses []netip.Addr `json:"addresses"`
	// HasLink is set for a router, and for a host with a link of its own.
	HasLink bool `json:"has_link"`
	// State is empty for a host without a run.
	State string `json:"state,omitempty"`
	// CutOff has the hosts that a partition keeps it from sending to.
	CutOff []string `json:"cut_off,omitempty"`
}

// Lab asks a lab over one of its sockets.
type Lab struct {
	// LabStatus is that of the moment when the lab was found.
	LabStatus
	socket string
}

// NewLab takes InnerLabSocket, or a result of LabSocket.
func NewLab(socket string) *Lab { return &Lab{socket: socket} }

// IsAround reports whether this process runs in that lab.
func (l *Lab) IsAround() bool { return l.socket == InnerLabSocket }

func (l *Lab) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", l.socket)
	if err == nil && !IsOwnUser(conn.(*net.UnixConn)) {
		return nil, errors.Join(errors.New("the lab is another user's"), conn.Close())
	}
	return conn, err
}

// client waits for an answer as long as it takes, since a lab answers once it has started, and a program once it is ready.
func (l *Lab) client(prefix string) *Client {
	return &Client{prefix: prefix, peer: "lab", http: http.Client{Transport: &http.Transport{DialContext: l.dial}}}
}

func (l *Lab) describe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	return l.Get(ctx, "/lab", func(body io.Reader) error { return json.NewDecoder(body).Decode(&l.LabStatus) })
}

// Get passes the body of a good answer to read.
func (l *Lab) Get(ctx context.Context, path string, read func(io.Reader) error) error {
	return l.client("").ask(ctx, http.MethodGet, path, nil, nil, func(r *http.Response) error { return read(r.Body) })
}

// Apply returns once the fault is in force.
func (l *Lab) Apply(ctx context.Context, f config.Fault) (Outcome, error) {
	return change(ctx, l.client(""), http.MethodPost, "/faults", nil, f)
}

// Upgrade sends a request, and after a good answer returns the connection for the caller to speak first on.
func (l *Lab) Upgrade(ctx context.Context, path string, body []byte) (*net.UnixConn, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://qrouter"+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	conn, err := l.dial(ctx, "", "")
	if err != nil {
		return nil, fmt.Errorf("the lab does not answer: %w", err)
	}
	var response *http.Response
	if err = request.Write(conn); err == nil {
		response, err = http.ReadResponse(bufio.NewReader(conn), request)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the lab does not answer: %w", err), conn.Close())
	}
	defer func() { _ = response.Body.Close() }() // only read
	if response.StatusCode != http.StatusSwitchingProtocols {
		return nil, errors.Join(refusalIn(response), conn.Close())
	}
	return conn.(*net.UnixConn), nil
}

func (l *Lab) node(name string) *LabNode {
	for i := range l.Nodes {
		if strings.EqualFold(l.Nodes[i].Name, name) {
			return &l.Nodes[i]
		}
	}
	return nil
}

// connect takes "" for the only node with a link.
func (l *Lab) connect(name string) (*Client, error) {
	var withLinks []string
	for _, node := range l.Nodes {
		if node.HasLink {
			withLinks = append(withLinks, node.Name)
		}
	}
	switch {
	case name == "" && len(withLinks) == 1:
		name = withLinks[0]
	case name == "" && len(withLinks) == 0:
		return nil, fmt.Errorf("the lab %s has no router, and no host with a link: see `qrouter lab status`", l.Name)
	case name == "":
		return nil, fmt.Errorf("%d routers are running in the lab %s (%s): name one after the command", len(withLinks), l.Name, strings.Join(withLinks, ", "))
	case l.node(name) == nil:
		return nil, fmt.Errorf("the lab %s has no node %q: see `qrouter lab status`", l.Name, name)
	}
	return l.client("/nodes/" + l.node(name).Name + "/api"), nil
}
