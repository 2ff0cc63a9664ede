package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/printable"
)

// Rule is one that is in force.
type Rule struct {
	// Name is like "rule[2]" for a rule of the file.
	Name string `json:"name"`
	// Origin is "set", "step" or "file".
	Origin string      `json:"origin"`
	Keys   config.Keys `json:"keys"`
	// These count what it has matched, in both directions.
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	// RemainingSeconds is the time until it is removed, if it was added for a time.
	RemainingSeconds float64 `json:"remaining_seconds,omitempty"`
	// Inactive is set outside the rule's time and days.
	Inactive bool `json:"inactive,omitempty"`
	// Warning says why it does not do what it says.
	Warning string `json:"warning,omitempty"`
}

// Text returns the rule's line in a listing.
func (r *Rule) Text() string {
	text := fmt.Sprintf("%s: %s  # hits: %d packets, %d bytes", printable.Word(r.Name), strings.Join(r.Keys.Pairs(), " "), r.Packets, r.Bytes)
	if r.Origin != "set" {
		text += "; from the " + r.Origin
	}
	if r.RemainingSeconds > 0 {
		text += fmt.Sprintf("; %.1fs left", r.RemainingSeconds)
	}
	if r.Inactive {
		text += "; outside its hours"
	}
	if r.Warning != "" {
		text += "\n  warning: it " + printable.Lines(r.Warning)
	}
	return text
}

func (a *api) listRules(w http.ResponseWriter, request *http.Request) {
	snapshot, hits, err := a.Rules(request.Context())
	if err != nil {
		refuse(w, http.StatusServiceUnavailable, err.Error())
		return
	}
	added := RulesOf(snapshot.Set)
	problems := snapshot.Spec.RuleProblems(&snapshot.Router)
	rules := []Rule{}
	for i, count := range hits {
		rule := Rule{Name: snapshot.Spec.Router.Rules[i].Name, Origin: "step", Packets: count.Packets, Bytes: count.Bytes, Warning: problems[i]}
		place, keys := snapshot.Spec.RuleAsWritten(i)
		rule.Keys = keys
		rule.Inactive = snapshot.Router.Rules[i].Inactive
		switch {
		case rule.Name == "":
			rule.Name = place
			rule.Origin = "file"
		case added[rule.Name] != nil:
			rule.Origin = "set"
			rule.Keys = added[rule.Name]
			rule.RemainingSeconds = remainingSeconds(rule.Name, rule.Keys, snapshot.UndoTimes)
			delete(added, rule.Name) // a step's rule may have the same name
		}
		rules = append(rules, rule)
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(rules) // the client may have gone
}

// remainingSeconds returns 0 unless all of the rule's keys are temporary.
func remainingSeconds(name string, keys config.Keys, undoTimes map[string]time.Time) (seconds float64) {
	for key := range keys {
		at, isTemporary := undoTimes["rule."+name+"."+key]
		if !isTemporary {
			return 0
		}
		seconds = max(seconds, time.Until(at).Seconds())
	}
	return seconds
}

// Rules returns those in force, in the order in which they are tried.
func (c *Client) Rules(ctx context.Context) (rules []Rule, err error) {
	err = c.ask(ctx, http.MethodGet, "/rules", nil, nil, func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&rules) })
	return rules, err
}

func (a *api) addRule(request *http.Request) (Outcome, error) {
	body, err := decode[struct {
		Name string
		Rule values
		For  lifetime
	}](request)
	if err != nil {
		return Outcome{}, err
	}
	a.naming.Lock()
	defer a.naming.Unlock()
	rules := RulesOf(a.Snapshot().Set)
	switch {
	case len(body.Rule) == 0:
		return Outcome{}, errors.New("the rule is empty: give keys such as remote and action")
	case rules[body.Name] != nil:
		return Outcome{}, fmt.Errorf("there is a rule %q already: remove it first", body.Name)
	case strings.ContainsAny(body.Name, "./ ="), !printable.Is(body.Name):
		return Outcome{}, fmt.Errorf("%q is not a name for a rule: use one word, with no dot, slash or control character", body.Name)
	}
	for n := 1; body.Name == ""; n++ {
		if name := fmt.Sprint(n); rules[name] == nil {
			body.Name = name
		}
	}
	keys, err := body.Rule.keys("rule." + body.Name + ".")
	if err != nil {
		return Outcome{}, err
	}
	outcome, err := a.change(request, config.Change{Set: keys, For: time.Duration(body.For)})
	outcome.Rule = body.Name
	return outcome, err
}

// RulesOf returns the keys of each rule that is set, by its name.
func RulesOf(set config.Keys) map[string]config.Keys {
	rules := map[string]config.Keys{}
	for key, value := range set {
		if names := strings.Split(key, "."); names[0] == "rule" && len(names) == 3 {
			if rules[names[1]] == nil {
				rules[names[1]] = config.Keys{}
			}
			rules[names[1]][names[2]] = value
		}
	}
	return rules
}
