package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

var releasedBinary = flag.String("released", "", "record the names of this `BINARY` as the released ones")

// noteJSON adds the path and the type of each value in a stream.
func noteJSON(t *testing.T, names map[string]bool, what, stream string) {
	var walk func(path string, raw json.RawMessage)
	walk = func(path string, raw json.RawMessage) {
		var object map[string]json.RawMessage
		var array []json.RawMessage
		switch {
		case json.Unmarshal(raw, &object) == nil:
			for key, value := range object {
				walk(path+"."+key, value)
			}
		case json.Unmarshal(raw, &array) == nil:
			for _, value := range array {
				walk(path+"[]", value)
			}
		case raw[0] == '"':
			names[path+" string"] = true
		case raw[0] == 't', raw[0] == 'f':
			names[path+" bool"] = true
		default:
			names[path+" number"] = true
		}
	}
	for decoder := json.NewDecoder(strings.NewReader(stream)); decoder.More(); {
		var raw json.RawMessage
		rig.Must(t, decoder.Decode(&raw))
		walk(what+" ", raw)
	}
}

var (
	labelValue = regexp.MustCompile(`="[^"]*"`)
	flagName   = regexp.MustCompile(`(?m)^ +(-\w, )?--[\w-]+`)
)

// testdata/released-names has those of commit 31e9f7b.
func TestTheReleasedJSONKeysMetricsAndFlagsAreStillThere(t *testing.T) {
	qrouter, names := rig.Binary, map[string]bool{}
	if *releasedBinary != "" {
		qrouter = *releasedBinary
	}
	const address = "127.0.0.1:9810"
	l, viewer := &rig.Lab{Client: rig.NewHost(t), Server: rig.NewHost(t)}, rig.NewHost(t)
	config := rig.WriteConfig(t, rig.LabConfig(l.Client, l.Server, rig.BothWays("10mbit")+"[control]\nhttp = '"+address+"'"))
	l.Router = rig.AwaitRouter(viewer.Start("%s run -c %s", qrouter, config), config)
	l.Iperf("-u -t 60")
	get := func(path string) string {
		_, body, _ := strings.Cut(viewer.Request(address, "GET "+path, address), "\r\n\r\n")
		return body
	}
	rig.Eventually(t, "a busy host", func() bool {
		noteJSON(t, names, "busiest", get("/busiest"))
		return names["busiest .hosts[].name string"]
	})
	noteJSON(t, names, "status", get("/status"))
	noteJSON(t, names, "flows", rig.Start(t, qrouter, "flows", "--json", "-c", config).Succeed())
	for line := range strings.Lines(get("/metrics")) {
		if series, _, _ := strings.Cut(line, " "); series != "#" {
			names["metric "+labelValue.ReplaceAllString(series, "")] = true
		} else if strings.HasPrefix(line, "# TYPE") {
			names["metric"+strings.TrimSuffix(line[len("# TYPE"):], "\n")] = true
		}
	}
	l.Router.Finish()
	noteJSON(t, names, "log", l.Router.Stderr.String())
	for command := range strings.FieldsSeq("run check explain reload down status flows capture demo exec experiment default-route version") {
		for _, name := range flagName.FindAllString(rig.Start(t, qrouter, "help", command).Succeed(), -1) {
			names[fmt.Sprint("flag ", command, " ", strings.TrimSpace(name))] = true
		}
	}

	const path = "testdata/released-names"
	if *releasedBinary != "" {
		maps.DeleteFunc(names, func(name string, _ bool) bool { return strings.Contains(name, ".drops.") }) // which occur is chance
		rig.Must(t, os.WriteFile(path, []byte(strings.Join(slices.Sorted(maps.Keys(names)), "\n")+"\n"), 0o644))
	}
	released, err := os.ReadFile(path)
	rig.Must(t, err)
	for name := range strings.SplitSeq(strings.TrimSpace(string(released)), "\n") {
		if !names[name] {
			t.Errorf("%s is gone", name)
		}
	}
}
