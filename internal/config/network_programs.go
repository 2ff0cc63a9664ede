package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"qrouter/packet"
)

// Programs says how the programs of a lab's host are run.
type Programs struct {
	// Run is the command that runs for as long as the lab does, or empty.
	Run []string
	// ReadyCommand succeeds once Run is ready. Without one, it is ready when a socket listens on ReadyPort,
	// or with neither when it is idle.
	ReadyCommand []string
	ReadyPort    Port
	ReadyTimeout time.Duration
	// StopTimeout is the time between the signal that asks Run to end, and SIGKILL.
	StopTimeout time.Duration
	// After has the hosts that have to be ready before Run starts.
	After []string
	// MayExit lets Run end by itself without failing the lab.
	MayExit bool

	// These three are for every program of the host. Env has entries like "NAME=value", and Private absolute paths.
	Env     []string
	Private []string
	User    string
}

// Port is a TCP or UDP port. The zero value is none.
type Port struct {
	Proto  packet.Proto
	Number uint16
}

func (p Port) String() string { return fmt.Sprint(p.Number, "/", p.Proto) }

var programKeys = []string{"run", "ready", "ready_timeout", "stop_timeout", "after", "may_exit", "env", "private", "user"}

func readPrograms(t *table) (p Programs) {
	p.Run = readCommand(t, "run")
	p.readReady(t)
	p.StopTimeout = get(t, "stop_timeout", parseDuration, 2*time.Second)
	p.After = list(t, "after", parseText)
	p.MayExit, _ = optional(t, "may_exit", parseBool)
	for _, key := range []string{"ready", "stop_timeout", "after", "may_exit"} {
		if t.has(key) && !t.has("run") {
			t.errorf(key, "has no effect without run: give the host a command, or remove this key")
		}
	}
	p.Env = readEnv(t)
	p.Private = list(t, "private", func(text string) (string, error) { return parsePrivateDir(t.resolve("private", text), text) })
	p.User, _ = optional(t, "user", parseText)
	return p
}

// readCommand takes a line for the shell, or an array of words.
func readCommand(t *table, key string) (words []string) {
	value, _, found := t.find(key)
	switch v := value.(type) {
	case string:
		if strings.TrimSpace(v) != "" {
			words = []string{"/bin/sh", "-c", v}
		}
	case []any:
		for _, word := range v {
			words = append(words, fmt.Sprint(word))
		}
	}
	if found && len(words) == 0 {
		t.errorf(key, `is not a command: write it like "iperf3 --server" or ["iperf3", "--server"]`)
	}
	return words
}

func (p *Programs) readReady(t *table) {
	const defaultTimeout = 30 * time.Second
	p.ReadyTimeout = get(t, "ready_timeout", parseDuration, defaultTimeout)
	if t.has("ready_timeout") && !t.has("ready") {
		t.errorf("ready_timeout", "has no effect without ready: add a line such as ready = 5432")
	}
	value, _, found := t.find("ready")
	port, _, _ := strings.Cut(strings.TrimSpace(fmt.Sprint(value)), "/")
	if _, unit, isNumber := quantity(port); isNumber && unit == "" {
		p.ReadyPort, _ = peek(t, "ready", parsePort)
	} else if found {
		p.ReadyCommand = readCommand(t, "ready")
	}
}

func parsePort(text string) (Port, error) {
	digits, proto, _ := strings.Cut(text, "/")
	number, numberErr := intIn(1, 65535)(digits)
	parsed, protoErr := oneOf(packet.TCP, packet.UDP)(cmp.Or(proto, "tcp"))
	if numberErr != nil || protoErr != nil {
		return Port{}, fmt.Errorf(`%q is not a port like 5432 or "53/udp"`, text)
	}
	return Port{parsed, uint16(number)}, nil
}

func readEnv(t *table) (env []string) {
	value, _, found := t.find("env")
	variables, isTable := value.(tree)
	if found && !isTable {
		t.errorf("env", `is not a table: write it like env = {ROLE = "leader"}`)
	}
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		switch variables[name].(type) {
		case tree, []any:
			t.errorf("env", "%s must be a single word or number", name)
		}
		entry := fmt.Sprint(name, "=", variables[name])
		if name == "" || strings.Contains(name, "=") || strings.ContainsRune(entry, 0) {
			t.errorf("env", "%q cannot be a variable", entry)
		}
		env = append(env, entry)
	}
	return env
}

func parsePrivateDir(path, text string) (string, error) {
	if text == "" {
		return parseText(text)
	}
	path, err := filepath.Abs(path)
	if err == nil && slices.Contains([]string{"/", "/proc", "/sys", "/dev", "/etc"}, path) {
		err = errors.New("programs cannot do without " + path + ": name a directory below it")
	}
	return path, err
}

// checkStartOrder finds what is wrong with the key after.
func checkStartOrder(nodes []*Node) {
	byName := map[string]*Node{}
	var runners []string
	for _, n := range nodes {
		if len(n.Run) > 0 {
			byName[strings.ToLower(n.Name)] = n
			runners = append(runners, n.Name)
		}
	}
	checked := map[*Node]bool{}
	var visit func(n *Node, chain []string)
	visit = func(n *Node, chain []string) {
		if i := slices.Index(chain, n.Name); i >= 0 {
			n.table.errorf("after", "makes a loop, %s after %s: let one of them start first", strings.Join(chain[i:], " after "), n.Name)
			return
		}
		if checked[n] {
			return
		}
		checked[n] = true
		for _, name := range n.After {
			if other := byName[strings.ToLower(name)]; other != nil {
				visit(other, append(chain, n.Name))
			} else {
				n.table.errorf("after", "%q is no host with a run%s", name, didYouMean(name, runners))
			}
		}
	}
	for _, n := range nodes {
		visit(n, nil)
	}
}
