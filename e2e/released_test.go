package e2e

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

// releasedNames has a file for each released commit, with one name to a line.
const releasedNames = "testdata/released-names"

var recordCommit = flag.String("record", "", "record the names that -binary shows as those of this released `COMMIT`")

// nameSet holds what scripts can depend on: commands, flags, JSON keys, metrics and log fields.
type nameSet map[string]bool

func TestTheReleasedJSONKeysMetricsAndFlagsAreStillThere(t *testing.T) {
	t.Parallel()
	names := nameSet{}
	names.addCommand(t)
	names.addTUNRouter(t)
	names.addGateway(t)
	names.addExecSummary(t)
	names.addExperiment(t)

	if *recordCommit != "" {
		// Which drops occur is chance. The metrics' labels list every cause.
		maps.DeleteFunc(names, func(name string, _ bool) bool { return strings.Contains(name, ".drops.") })
		text := strings.Join(slices.Sorted(maps.Keys(names)), "\n") + "\n"
		rig.Must(t, os.WriteFile(filepath.Join(releasedNames, *recordCommit), []byte(text), 0o644))
	}
	files, err := os.ReadDir(releasedNames)
	rig.Must(t, err)
	for _, file := range files {
		released, err := os.ReadFile(filepath.Join(releasedNames, file.Name()))
		rig.Must(t, err)
		for name := range strings.SplitSeq(strings.TrimSpace(string(released)), "\n") {
			if !names[name] {
				t.Errorf("%s, released in %s, is gone", name, file.Name())
			}
		}
	}
}

// addJSON adds the path and the type of each value in a stream.
func (names nameSet) addJSON(t *testing.T, what, stream string) {
	t.Helper()
	for decoder := json.NewDecoder(strings.NewReader(stream)); decoder.More(); {
		var raw json.RawMessage
		rig.Must(t, decoder.Decode(&raw))
		names.addValue(what+" ", raw)
	}
}

func (names nameSet) addValue(path string, raw json.RawMessage) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	switch {
	case json.Unmarshal(raw, &object) == nil:
		for key, value := range object {
			names.addValue(path+"."+key, value)
		}
	case json.Unmarshal(raw, &array) == nil:
		for _, value := range array {
			names.addValue(path+"[]", value)
		}
	case raw[0] == '"':
		names[path+" string"] = true
	case raw[0] == 't', raw[0] == 'f':
		names[path+" bool"] = true
	default:
		names[path+" number"] = true
	}
}

// awaitJSON adds what fetch returns until each of the keys, which appear only after some event, has been seen.
func (names nameSet) awaitJSON(t *testing.T, what string, fetch func() string, keys ...string) {
	t.Helper()
	for _, key := range keys {
		rig.Eventually(t, key+" in "+what, func() bool {
			names.addJSON(t, what, fetch())
			return names[what+" "+key]
		})
	}
}

var (
	labelValue = regexp.MustCompile(`="[^"]*"`)
	// fixedLabel matches the labels whose values do not come from the config.
	fixedLabel = regexp.MustCompile(`\b(cause|class|colour|direction)="[^"]*"`)
	flagName   = regexp.MustCompile(`(?m)^ +(-\w, )?--[\w-]+`)
)

func (names nameSet) addMetrics(page string) {
	for line := range strings.Lines(page) {
		if nameAndType, ok := strings.CutPrefix(line, "# TYPE "); ok {
			names["metric "+strings.TrimSpace(nameAndType)] = true
		}
		if strings.HasPrefix(line, "#") {
			continue
		}
		series, _, _ := strings.Cut(line, " ")
		names["metric "+labelValue.ReplaceAllString(series, "")] = true
		for _, label := range fixedLabel.FindAllString(series, -1) {
			names["label "+label] = true
		}
	}
}

// addCommand adds a command's flags, and the commands below it with theirs.
func (names nameSet) addCommand(t *testing.T, words ...string) {
	help := rig.Start(t, append([]string{rig.Binary, "help"}, words...)...).Succeed()
	if len(words) > 0 {
		command := strings.Join(words, " ")
		names["command "+command] = true
		for _, name := range flagName.FindAllString(help, -1) {
			names["flag "+command+" "+strings.TrimSpace(name)] = true
		}
	}
	// Cobra lists the commands that it can complete, however the help is laid out.
	completions := rig.Start(t, slices.Concat([]string{rig.Binary, "__complete", "help"}, words, []string{""})...).Succeed()
	for line := range strings.Lines(completions) {
		if below, _, ok := strings.Cut(line, "\t"); ok {
			names.addCommand(t, append(slices.Clone(words), below)...)
		}
	}
}

const (
	httpAddress = "127.0.0.1:9810"
	apiToken    = "0123456789abcdef"
	// controlByHTTP serves the dashboard, the metrics and the JSON API.
	controlByHTTP = "[control]\nhttp = '" + httpAddress + "'\ntoken = '" + apiToken + "'\n"
)

// apiRequest is an HTTP request with the token.
func apiRequest(methodAndPath, body string) string {
	return fmt.Sprintf("%s HTTP/1.0\r\nHost: %s\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s", methodAndPath, httpAddress, apiToken, len(body), body)
}

// callAPI returns the body of the answer of a router that runs on the host with controlByHTTP.
func callAPI(h *rig.Host, methodAndPath, body string) string {
	h.T.Helper()
	conn := h.Dial(0, httpAddress)
	defer func() { _ = conn.Close() }()
	_, err := conn.Write([]byte(apiRequest(methodAndPath, body)))
	rig.Must(h.T, err)
	_, answer, _ := strings.Cut(rig.ReadAll(h.T, conn), "\r\n\r\n")
	return answer
}

func (names nameSet) addTUNRouter(t *testing.T) {
	l := &rig.Lab{Client: rig.NewHost(t), Server: rig.NewHost(t)}
	viewer := rig.NewHost(t)
	config := rig.WriteConfig(t, rig.LabConfig(l.Client, l.Server, rig.BothWays("10mbit")+multicastOn+controlByHTTP))
	l.Router = rig.AwaitRouter(viewer.Start("%s run -c %s", rig.Binary, config), config)
	l.Iperf("-u -t 60")
	listen(l.Client, "lan0", "232.1.1.1", rig.ServerIP)

	names.awaitJSON(t, "busiest", func() string { return callAPI(viewer, "GET /busiest", "") }, ".hosts[].name string")
	names.awaitJSON(t, "status", func() string { return callAPI(viewer, "GET /status", "") }, ".groups[].sources[] string")
	names.addJSON(t, "flows", l.Router.Ask("flows", "--json").Succeed())
	names.addMetrics(callAPI(viewer, "GET /metrics", ""))
	l.Router.Finish()
	names.addJSON(t, "log", l.Router.Stderr.String())
}

func (names nameSet) addGateway(t *testing.T) {
	_, state := rig.StateIn(t, "1h")
	leaseFile := rig.WriteConfig(t, "1 02:00:00:00:00:02 "+rig.HomeIP+" laptop *\n")
	h := rig.Wire.StartHome(t, state+portMapping+"lans = 'eth1'\n"+controlByHTTP+fmt.Sprintf(`
		[[lan]]
		interface = "absent0"
		[hosts]
		lease_file = %q
		[link]
		rate = "10mbit"
		min_rate = "5mbit"
		[auto_rate]
		reflectors = %q
		[[step]]
		at = 0
		link.delay = "1ms"`, leaseFile, rig.ServerIP))
	call := func(request string) func() string {
		return func() string { return callAPI(h.Gateway, request, "") }
	}
	h.Client.Run("upnpc -u http://%s:5351/gateway.xml -e game -a %s 5002 6002 TCP", rig.GatewayIP, rig.HomeIP)
	h.Client.Start("ping -i 0.05 -w 60 %s", rig.ServerIP)
	names.awaitJSON(t, "busiest", call("GET /busiest"), ".flows[].host string")
	names.awaitJSON(t, "flows", func() string { return h.Router.Ask("flows", "--json").Succeed() }, ".host string")
	names.addJSON(t, "GET /flows", callAPI(h.Gateway, "GET /flows?json=true", ""))

	for _, c := range []struct{ request, body string }{
		{"POST /set", `{"reset": true, "set": {"link.seed": 7, "link.loss": "0%"}}`},
		{"POST /set", `{"unset": ["link.loss"]}`},
		{"POST /set", `{"set": {"link.delay": "soon"}}`},
		{"GET /set", ""},
		{"POST /rules", `{"name": "dns", "rule": {"port": 53, "action": "drop"}}`},
		{"DELETE /rules/dns", ""},
		{"POST /flows/reset?port=9", ""},
		{"POST /flows/forget?port=9", ""},
		{"POST /flows/rebind?port=9", ""},
	} {
		route, _, _ := strings.Cut(c.request, "?")
		names.addJSON(t, route, callAPI(h.Gateway, c.request, c.body))
	}

	h.Gateway.Run("iptables -A FORWARD -i eth1 -j DROP")
	status := func() string { return h.Router.Ask("status", "--json").Succeed() }
	names.awaitJSON(t, "status", status, ".findings[] string", ".steps[].change string", ".auto_rate.silent bool", ".leases[].host string", ".hosts[].name string")
	names.addMetrics(callAPI(h.Gateway, "GET /metrics", ""))
	names.addJSON(t, "POST /tune", firstTuneLine(h.Gateway))

	// A refused reload logs an error, and a restart the flows that it restores.
	good, err := os.ReadFile(h.Config)
	rig.Must(t, err)
	h.Router.Rewrite(string(good) + "\n[nonsense]")
	h.Router.Ask("reload").Failure()
	h.Router.Finish()
	names.addJSON(t, "log", h.Router.Stderr.String())
	h.Router.Rewrite(string(good))
	h.Start()
	h.Router.Finish()
	names.addJSON(t, "log", h.Router.Stderr.String())
}

func firstTuneLine(h *rig.Host) string {
	conn := h.Dial(0, httpAddress)
	defer func() { _ = conn.Close() }()
	_, err := conn.Write([]byte(apiRequest("POST /tune?reflector="+rig.ServerIP, "")))
	rig.Must(h.T, err)
	lines := bufio.NewScanner(conn)
	for lines.Scan() {
		if strings.HasPrefix(lines.Text(), "{") {
			return lines.Text()
		}
	}
	h.T.Fatalf("/tune sent no line: %v", lines.Err())
	return ""
}

func (names nameSet) addExecSummary(t *testing.T) {
	path := filepath.Join(t.TempDir(), "summary.json")
	rig.NewSite(t, false).Exec("--rate 10mbit --summary %s -- ping -c 1 %s", path, rig.FarIP).Succeed()
	summary, err := os.ReadFile(path)
	rig.Must(t, err)
	names.addJSON(t, "summary", string(summary))
}

func (names nameSet) addExperiment(t *testing.T) {
	dir, _ := runExperiment(t, "fuzzy-wrr")
	results, err := os.ReadFile(filepath.Join(dir, "results.json"))
	rig.Must(t, err)
	names.addJSON(t, "experiment", string(results))
}
