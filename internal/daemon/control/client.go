package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

// Client asks a router over its control socket, or over its lab's.
type Client struct {
	socket string
	// prefix goes before each path, and peer names the other end in errors.
	prefix, peer string
	http         http.Client
}

// Connect finds a running router.
func Connect(t Target) (*Client, error) {
	path, err := t.socket()
	if errors.Is(err, ErrNotRunning) || errors.Is(err, fs.ErrNotExist) {
		if client, labErr := t.inLab(); !errors.Is(labErr, ErrNoLab) {
			return client, labErr
		}
	}
	if err != nil {
		return nil, err
	}
	return &Client{socket: path, peer: "router", http: http.Client{Transport: &http.Transport{
		DialContext:           func(ctx context.Context, _, _ string) (net.Conn, error) { return dialSocket(ctx, path) },
		ResponseHeaderTimeout: responseTimeout,
	}}}, nil
}

// IsRunning reports whether a router has a socket under that name.
func IsRunning(name string) bool {
	_, err := Target{Identity: Identity{Name: name}}.socket()
	return err == nil
}

func (c *Client) ask(ctx context.Context, method, path string, query url.Values, body io.Reader, read func(*http.Response) error) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://qrouter"+c.prefix+path+"?"+query.Encode(), body)
	if err != nil {
		return err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return fmt.Errorf("the %s does not answer: %w", c.peer, errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }() // only read
	if response.StatusCode != http.StatusOK {
		return refusalIn(response)
	}
	if err = read(response); errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the %s has stopped", c.peer)
	}
	return err
}

func refusalIn(response *http.Response) error {
	reason, _ := io.ReadAll(response.Body) // as much as there is
	refusal := Outcome{Error: strings.TrimSpace(string(reason))}
	_ = json.Unmarshal(reason, &refusal) // else it is plain text
	return errors.New(refusal.Error)
}

// Reload returns why the router has not taken its config file.
func (c *Client) Reload(ctx context.Context) error {
	transport := c.http.Transport.(*http.Transport).Clone()
	transport.ResponseHeaderTimeout += ReloadTimeout
	slow := *c
	slow.http = http.Client{Transport: transport}
	return slow.ask(ctx, http.MethodPost, "/reload", nil, nil, func(*http.Response) error { return nil })
}

func change[T any](ctx context.Context, c *Client, method, path string, query url.Values, body T) (outcome Outcome, err error) {
	raw, err := json.Marshal(body)
	if err == nil {
		err = c.ask(ctx, method, path, query, bytes.NewReader(raw), func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&outcome) })
	}
	return outcome, err
}

// Set returns once the change holds.
func (c *Client) Set(ctx context.Context, what config.Change) (Outcome, error) {
	return change(ctx, c, http.MethodPost, "/set", nil, struct {
		config.Change
		For lifetime `json:"for,omitzero"`
	}{what, lifetime(what.For)})
}

// Settings returns all that is set.
func (c *Client) Settings(ctx context.Context) (config.Keys, error) {
	outcome, err := change(ctx, c, http.MethodGet, "/set", nil, struct{}{})
	return outcome.Set, err
}

// Findings returns the problems that the router has now.
func (c *Client) Findings(ctx context.Context) (findings []service.Finding, err error) {
	err = c.ask(ctx, http.MethodGet, "/findings", nil, nil, func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&findings) })
	return findings, err
}

// AddRule names the rule by a number if it is given no name. It stays for a time, unless that is 0.
func (c *Client) AddRule(ctx context.Context, name string, rule config.Keys, stays time.Duration) (Outcome, error) {
	return change(ctx, c, http.MethodPost, "/rules", nil, struct {
		Name string      `json:"name"`
		Rule config.Keys `json:"rule"`
		For  lifetime    `json:"for,omitzero"`
	}{name, rule, lifetime(stays)})
}

// ChangeFlows takes "reset", "forget" or "rebind", and returns how many it has changed.
func (c *Client) ChangeFlows(ctx context.Context, how string, filters map[string]string) (int, error) {
	outcome, err := change(ctx, c, http.MethodPost, "/flows/"+how, queryOf(filters), struct{}{})
	if err != nil || outcome.Flows == nil {
		return 0, err
	}
	return *outcome.Flows, nil
}

// Leases returns those that the filters choose, which are among LeaseFilters.
func (c *Client) Leases(ctx context.Context, filters map[string]string) (leases []Lease, err error) {
	err = c.ask(ctx, http.MethodGet, "/leases", queryOf(filters), nil, func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&leases) })
	return leases, err
}

// RemoveLeases returns how many it has removed.
func (c *Client) RemoveLeases(ctx context.Context, filters map[string]string) (int, error) {
	outcome, err := change(ctx, c, http.MethodPost, "/leases/remove", queryOf(filters), struct{}{})
	if err != nil || outcome.Leases == nil {
		return 0, err
	}
	return *outcome.Leases, nil
}

func queryOf(filters map[string]string) url.Values {
	query := url.Values{}
	for name, value := range filters {
		query.Set(name, value)
	}
	return query
}

// Status takes as long as the window over which it measures rates.
func (c *Client) Status(ctx context.Context, window time.Duration) (status *Status, err error) {
	err = c.ask(ctx, http.MethodGet, "/status", url.Values{"window": {window.String()}}, nil, func(r *http.Response) error {
		return json.NewDecoder(r.Body).Decode(&status)
	})
	return status, err
}

// Flows copies the listing as it comes. The filters are among FlowFilters.
func (c *Client) Flows(ctx context.Context, filters map[string]string, asJSON bool, out io.Writer) error {
	query := queryOf(filters)
	query.Set("json", strconv.FormatBool(asJSON))
	return c.ask(ctx, http.MethodGet, "/flows", query, nil, func(r *http.Response) error {
		_, err := io.Copy(out, r.Body)
		return err
	})
}

// Capture copies pcapng until ctx is done, and returns how many packets it lacks.
// It calls open only once the router has begun.
func (c *Client) Capture(ctx context.Context, o CaptureOptions, open func() (io.Writer, error)) (missed uint64, err error) {
	// The end of the request tells the router to finish the file, so that it is never cut off.
	body, stop := io.Pipe()
	defer context.AfterFunc(ctx, func() { _ = stop.Close() })() // Close never fails
	defer func() { _ = stop.Close() }()

	query := url.Values{"snaplen": {strconv.Itoa(o.SnapLen)}, "count": {strconv.Itoa(o.Count)}, "dropped": {strconv.FormatBool(o.DropsOnly)}}
	err = c.ask(context.WithoutCancel(ctx), http.MethodPost, "/capture", query, body, func(r *http.Response) error {
		out, err := open()
		if err != nil {
			return err
		}
		_, err = io.Copy(out, r.Body)
		missed, _ = strconv.ParseUint(r.Trailer.Get(missedTrailer), 10, 64) // 0 if it was cut off
		return err
	})
	return missed, err
}
