package control

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/router"
)

// bloatedRouter has a host and a line with bufferbloat, so that it serves the metrics that need those.
type bloatedRouter struct {
	Router
	Daemon
}

func (bloatedRouter) Stats() router.Stats { return router.Stats{} }

func (bloatedRouter) Accounts() []nat.Account {
	return []nat.Account{{Host: netip.MustParseAddr("192.168.1.2")}}
}

func (bloatedRouter) Snapshot() *service.Snapshot { return &service.Snapshot{} }

func (bloatedRouter) Report() (report Report) {
	report.Line = service.Line{IdleRTT: time.Millisecond, HasAddedLatency: true, SuggestedRates: config.Rates{1, 1}}
	return report
}

type grafanaQuery struct{ Expr, LegendFormat string }

// grafanaQueries returns those of the panels and of the variables.
func grafanaQueries(t *testing.T) (queries []grafanaQuery) {
	text, err := os.ReadFile("../../../deploy/grafana.json")
	if err != nil {
		t.Fatal(err)
	}
	var dashboard struct {
		Panels []struct {
			Title      string
			Datasource struct{ UID string }
			Targets    []grafanaQuery
		}
		Templating struct{ List []struct{ Query string } }
	}
	if err := json.Unmarshal(text, &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("no panels: %v", err)
	}
	for _, panel := range dashboard.Panels {
		if panel.Datasource.UID != "${datasource}" || len(panel.Targets) == 0 {
			t.Errorf("%s does not ask the chosen data source", panel.Title)
		}
		for _, query := range panel.Targets {
			if strings.Count(query.Expr, "qrouter_") != strings.Count(query.Expr, `instance="$instance"`) {
				t.Errorf("%s mixes routers: %s", panel.Title, query.Expr)
			}
		}
		queries = append(queries, panel.Targets...)
	}
	for _, variable := range dashboard.Templating.List {
		if parts := regexp.MustCompile(`^label_values\((.+), (\w+)\)$`).FindStringSubmatch(variable.Query); parts != nil {
			queries = append(queries, grafanaQuery{parts[1], "{{" + parts[2] + "}}"})
		}
	}
	return queries
}

func TestGrafanasQueriesParse(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	variables := strings.NewReplacer("$__rate_interval", "1m", "$__range", "6h")
	rules := "groups:\n- name: grafana\n  rules:\n"
	for _, query := range grafanaQueries(t) {
		rules += "  - record: query\n    expr: |\n      " + variables.Replace(query.Expr) + "\n"
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("promtool", "check", "rules", "--lint=none", path).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}

func TestGrafanaAsksOnlyForWhatARouterServes(t *testing.T) {
	answer := httptest.NewRecorder()
	metricsHandler(Backend{Router: bloatedRouter{}, Daemon: bloatedRouter{}}).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	series := regexp.MustCompile(`(qrouter_\w+)(?:\{(.*?)\})?`)
	served := map[string]string{} // the labels of all series of each metric
	for _, s := range series.FindAllStringSubmatch(regexp.MustCompile(`(?m)^#.*`).ReplaceAllString(answer.Body.String(), ""), -1) {
		served[s[1]] += `,instance="$instance",` + s[2] // Prometheus adds the instance
	}

	matcher := regexp.MustCompile(`(\w+)(=~|!~|!=|=)"(.*?)"`)
	// These are the labels of a grouping, of a legend, and the source of label_replace.
	otherLabels := regexp.MustCompile(`\b(?:by|without|on|ignoring) ?\((.*?)\)|\{\{(\w+)\}\}|"\$1", "(\w+)"`)
	for _, query := range grafanaQueries(t) {
		for _, selector := range series.FindAllStringSubmatch(query.Expr, -1) {
			want := func(label string) {
				if !strings.Contains(served[selector[1]], ","+label) {
					t.Errorf("no %s has %s, for %s", selector[1], label, query.Expr)
				}
			}
			want("instance=")
			for _, m := range matcher.FindAllStringSubmatch(selector[2], -1) {
				if m[2] == "=" {
					want(m[0])
				} else {
					want(m[1] + "=")
				}
			}
			for _, m := range otherLabels.FindAllStringSubmatch(query.Expr+query.LegendFormat, -1) {
				for label := range strings.SplitSeq(m[1]+m[2]+m[3], ",") {
					want(strings.TrimSpace(label) + "=")
				}
			}
		}
	}
}
