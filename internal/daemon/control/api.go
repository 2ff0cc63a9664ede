package control

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/packet"
)

// Outcome is the answer to a request that changes something.
type Outcome struct {
	// Set is all that is set now.
	Set config.Keys `json:"set,omitzero"`
	// Rule is the name of one that was added.
	Rule   string `json:"rule,omitempty"`
	Flows  *int   `json:"flows,omitempty"`
	Leases *int   `json:"leases,omitempty"`
	// Warnings are those that the change has caused.
	Warnings []string `json:"warnings,omitempty"`
	Error    string   `json:"error,omitempty"`
}

// api is all that the socket serves. docs/reference/api.md describes it.
type api struct {
	Backend
	naming sync.Mutex // a rule's name stays free from its check to its use
}

// NewAPI returns the routes of the control socket.
func NewAPI(r Backend) *http.ServeMux {
	a, mux := &api{Backend: r}, http.NewServeMux()
	mux.Handle("GET /status", statusHandler(r))
	mux.HandleFunc("GET /findings", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(append([]service.Finding{}, r.Report().Findings...)) // the client may have gone
	})
	mux.Handle("GET /flows", flowsHandler(r))
	mux.Handle("GET /usage", withHistory(r, serveUsage))
	mux.Handle("POST /usage/forget", withHistory(r, forgetDevice))
	mux.HandleFunc("GET /leases", a.listLeases)
	mux.Handle("POST /leases/remove", answer(a.removeLeases))
	mux.Handle("POST /capture", captureHandler(r))
	mux.Handle("POST /tune", tuneHandler(r))
	mux.HandleFunc("POST /reload", func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := changeContext(request, ReloadTimeout)
		defer cancel()
		if err := r.Reload(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	})
	mux.Handle("GET /set", answer(func(*http.Request) (Outcome, error) { return Outcome{Set: a.Snapshot().Set}, nil }))
	mux.Handle("POST /set", answer(a.set))
	mux.HandleFunc("GET /rules", a.listRules)
	mux.Handle("POST /rules", answer(a.addRule))
	mux.Handle("DELETE /rules/{name}", answer(func(request *http.Request) (Outcome, error) {
		return a.change(request, config.Change{Unset: []string{"rule." + request.PathValue("name")}})
	}))
	for name, change := range map[string]func([]packet.Flow) int{"reset": r.Reset, "forget": r.Forget, "rebind": r.Rebind} {
		mux.Handle("POST /flows/"+name, answer(func(request *http.Request) (Outcome, error) { return a.changeFlows(request, change) }))
	}
	return mux
}

const maxBody = 1 << 20

func answer(handle func(*http.Request) (Outcome, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		request.Body = http.MaxBytesReader(w, request.Body, maxBody)
		outcome, err := handle(request)
		if err != nil {
			refuse(w, http.StatusBadRequest, err.Error())
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(outcome) // the client may have gone
	}
}

func refuse(w http.ResponseWriter, code int, why string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(Outcome{Error: why}) // the client may have gone
}

func (a *api) change(request *http.Request, change config.Change) (Outcome, error) {
	ctx, cancel := changeContext(request, setTimeout)
	defer cancel()
	before := a.Snapshot()
	if err := a.Set(ctx, change); err != nil {
		return Outcome{}, err
	}
	after := a.Snapshot()
	caused := slices.DeleteFunc(slices.Clone(after.Warnings), func(warning string) bool { return slices.Contains(before.Warnings, warning) })
	return Outcome{Set: after.Set, Warnings: caused}, nil
}

// lifetime is the time for which a change holds, such as "2s". 0 is for good.
type lifetime time.Duration

// MarshalText implements encoding.TextMarshaler.
func (l lifetime) MarshalText() ([]byte, error) { return []byte(time.Duration(l).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *lifetime) UnmarshalText(text []byte) error {
	d, err := config.ParseFor(string(text))
	*l = lifetime(d)
	return err
}

// values are keys whose values may be any of JSON's but objects.
type values map[string]json.RawMessage

func (v values) keys(prefix string) (config.Keys, error) {
	keys := config.Keys{}
	for key, raw := range v {
		text := string(raw) // a number, a boolean or an array reads as in TOML
		if raw[0] == '{' || raw[0] == 'n' || raw[0] == '"' && json.Unmarshal(raw, &text) != nil {
			return nil, fmt.Errorf("%s: give a string, a number, a boolean or an array, under a dotted key such as link.delay", key)
		}
		keys[prefix+key] = text
	}
	return keys, nil
}

func decode[T any](request *http.Request) (body T, err error) {
	decoder := json.NewDecoder(request.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil {
		return body, fmt.Errorf("the request is not the JSON that docs/reference/api.md describes: %w", err)
	}
	return body, nil
}

func (a *api) set(request *http.Request) (Outcome, error) {
	body, err := decode[struct {
		Reset bool
		Unset []string
		Set   values
		For   lifetime
	}](request)
	if err != nil {
		return Outcome{}, err
	}
	keys, err := body.Set.keys("")
	if err != nil {
		return Outcome{}, err
	}
	_, overNetwork := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	for key, value := range keys {
		if overNetwork && strings.HasSuffix(key, ".trace") && (!filepath.IsLocal(strings.TrimSpace(value)) || strings.ContainsAny(value, `"'[`)) {
			return Outcome{}, fmt.Errorf("%s: over HTTP, a trace must be a plain path below the config's directory", key)
		}
	}
	return a.change(request, config.Change{Reset: body.Reset, Unset: body.Unset, Set: keys, For: time.Duration(body.For)})
}

// changeFlows chooses them all first, so that none is met again under its new port.
func (a *api) changeFlows(request *http.Request, change func([]packet.Flow) int) (Outcome, error) {
	for name := range request.URL.Query() {
		if FlowFilters[name] == "" { // a typo must not choose every flow
			return Outcome{}, fmt.Errorf("%q is not a filter", name)
		}
	}
	conditions, err := parseConditions(request.URL.Query(), a.Snapshot().Spec)
	if err != nil {
		return Outcome{}, err
	}
	var chosen []packet.Flow
	for record := range a.Flows() {
		if !slices.ContainsFunc(conditions, func(c condition) bool { return !c(&record) }) {
			chosen = append(chosen, record.Flow)
		}
	}
	n := change(chosen)
	return Outcome{Flows: &n}, nil
}

// withToken serves the API to a request that has the token, and leaves the others to the dashboard.
func withToken(token string, api *http.ServeMux, dashboard http.Handler) http.HandlerFunc {
	digest := func(text string) []byte {
		sum := sha256.Sum256([]byte(text))
		return sum[:]
	}
	return func(w http.ResponseWriter, request *http.Request) {
		given, hasToken := strings.CutPrefix(request.Header.Get("Authorization"), "Bearer ")
		_, route := api.Handler(request)
		switch {
		case token == "", route == "", (route == "GET /status" || route == "GET /usage") && !hasToken:
			dashboard.ServeHTTP(w, request)
		case subtle.ConstantTimeCompare(digest(given), digest(token)) != 1:
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, "the token is missing or wrong")
		default:
			stream := http.NewResponseController(w) // a capture outlasts the timeouts for anonymous clients
			_, _ = stream.SetReadDeadline(time.Time{}), stream.SetWriteDeadline(time.Time{})
			api.ServeHTTP(w, request)
		}
	}
}
