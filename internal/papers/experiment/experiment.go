// Package experiment runs the set-ups of the five papers, and a home's, on the code that
// forwards packets. Traffic that does not react to loss runs seeded in virtual
// time (virtual.go). TCP is the kernel's, through real routers in namespaces.
//
// It may import record, report, testbed, traffic, newpacket, and what testbed may.
package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"qrouter/internal/config"
	"qrouter/internal/papers/testbed"
	"qrouter/internal/papers/traffic"
	"qrouter/internal/record"
	"qrouter/internal/report"
)

// Experiment reproduces the evaluation of one paper.
type Experiment struct {
	Name string
	// Live is set if it needs namespace.Privileged.
	Live  bool
	paper string
	run   func(*runner, *report.Result) error
}

// All lists the experiments.
var All = []Experiment{
	{
		"afm",
		true,
		`Park, Hur and Eom, "An Aggregate Fairness Marker without Per Flow Management for Fairness Improvement of Assured Service in DiffServ"`,
		runAFM,
	},
	{"mfred", true, `Kang, Koo and Chung, "A Queue Management Algorithm for Improving Fairness in a Private Network"`, runMFRED},
	{
		"fqa",
		false,
		`Kang, Choi and Rhee, "QoS Adaptive Flow based Active Queue Management Algorithm and Performance Analysis"`,
		runFQA,
	},
	{
		"fuzzy-wrr",
		false,
		`Chung, Park, Kim and Chon, "Modified Fuzzy-based WRR Algorithm for QoS Guarantee in DiffServ Networks"`,
		runFuzzy,
	},
	{"layered", false, `Hwang, Ku and Kim, "An Efficient Distribution Algorithm Using Shared Bandwidth Fairness"`, runLayered},
	{"home", true, "The default config on a home line, beside a FIFO and fq_codel. This one is from no paper.", runHome},
}

// Options say how thoroughly to run, and on what.
type Options struct {
	Runs int
	// Short leaves out most cases and shortens the rest.
	Short bool
	// ConfigPath, unless empty, names a config that replaces the paper's algorithms.
	ConfigPath string
	// RecordPrefix, unless empty, begins the directory of the record of each run with real traffic.
	RecordPrefix string
	Progress     func(done float64)
}

// Run needs an otherwise idle machine for its live figures to be valid.
func (e Experiment) Run(ctx context.Context, o Options) (*report.Result, error) {
	r := &runner{Options: o, ctx: ctx}
	custom, err := config.File(o.ConfigPath)
	if err != nil {
		return nil, err
	}
	r.custom = custom.Portable()
	result := &report.Result{Name: e.Name, Paper: e.paper}
	if err := e.run(r, result); err != nil {
		return nil, err
	}
	if r.hasCustom() {
		result.Setup = fmt.Sprintf("%s Here %s takes the place of the paper's settings.", result.Setup, o.ConfigPath)
		result.Claims = nil
	}
	result.Tables = slices.DeleteFunc(result.Tables, func(t *report.Table) bool { return len(t.Cells) == 0 })
	return result, nil
}

type keys = config.Keys

// variant is one choice of algorithms.
type variant struct {
	name   string
	layers []config.Layer
}

// newVariant returns a variant from sets of keys, of which later ones win.
func newVariant(name string, settings ...keys) variant {
	return variant{name, []config.Layer{config.Values(settings...)}}
}

// with returns a renamed copy with more keys.
func (v variant) with(name string, more keys) variant {
	return variant{name, append(slices.Clone(v.layers), config.Values(more))}
}

// setting is what an experiment fixes: the link, which a variant may override, and the rules, which
// come before a variant's.
type setting struct {
	link  keys
	rules []keys
}

func (s setting) layersWith(v variant) []config.Layer {
	return slices.Concat([]config.Layer{config.Values(s.link)}, v.layers, []config.Layer{config.Tables("rule", s.rules...)})
}

func (s setting) router(v variant) testbed.Router { return testbed.NewRouter(s.layersWith(v)...) }

type runner struct {
	Options
	// setUps counts the calls of send.
	setUps int
	ctx    context.Context
	custom config.Layer
	jobs   []job
}

// A job measures, and returns a function that records the result. Those functions are called in the
// order of the jobs, so the tables do not depend on which job ends first.
type job func(ctx context.Context) (record func(), err error)

func (r *runner) hasCustom() bool { return r.ConfigPath != "" }

// variants returns the paper's variants, or the user's config in their place.
func (r *runner) variants(papers ...variant) []variant {
	if r.hasCustom() {
		return []variant{{"your config", []config.Layer{r.custom}}}
	}
	return papers
}

func fullOrShort[T any](r *runner, full, short T) T {
	if r.Short {
		return short
	}
	return full
}

// simulate queues one virtual-time job for each seed.
func (r *runner) simulate(s setting, v variant, measure func(cfg *config.Spec, seed uint64) (record func())) {
	for seed := range uint64(r.Runs) {
		r.jobs = append(r.jobs, func(context.Context) (func(), error) {
			cfg, err := s.virtual(v)
			if err != nil {
				return nil, err
			}
			return measure(cfg, seed+1), nil
		})
	}
}

// send queues one live job for each run.
func (r *runner) send(schedule traffic.Schedule, sources []traffic.Source, routers []testbed.Router, record func([]traffic.Result)) {
	r.setUps++
	for run := range r.Runs {
		name := fmt.Sprintf("%02d-%d", r.setUps, run+1)
		r.jobs = append(r.jobs, func(ctx context.Context) (func(), error) {
			results, err := r.sendOnce(ctx, name, schedule, sources, routers)
			return func() { record(results) }, err
		})
	}
}

// sendOnce leaves a record under that name, if the user wants any.
func (r *runner) sendOnce(ctx context.Context, name string, schedule traffic.Schedule, sources []traffic.Source, routers []testbed.Router) ([]traffic.Result, error) {
	if r.RecordPrefix == "" {
		return testbed.Run(ctx, nil, schedule, sources, routers...)
	}
	setUp, _, _ := strings.Cut(name, "-")
	dir := r.RecordPrefix + name
	recorder, err := record.Create(record.Options{Dir: dir, Label: filepath.Base(r.RecordPrefix + setUp)}, zerolog.New(os.Stderr))
	if err != nil {
		return nil, err
	}
	results, err := testbed.Run(ctx, recorder, schedule, sources, routers...)
	recorder.Close(fmt.Sprint(cmp.Or(err, errors.New("the traffic has been sent"))))
	return results, err
}

// finishLive runs the queued jobs, which take about `each` apiece. labsPerProcessor should leave
// the CPUs half idle, so that the load does not distort the timing.
func (r *runner) finishLive(each time.Duration, labsPerProcessor float64) error {
	atOnce := max(int(labsPerProcessor*float64(runtime.GOMAXPROCS(0))), 1)
	start := time.Now()
	rounds := (len(r.jobs) + atOnce - 1) / atOnce
	return r.finish(atOnce, func(int) float64 { return time.Since(start).Seconds() / each.Seconds() / float64(rounds) })
}

// finishVirtual runs the queued jobs, one on each CPU.
func (r *runner) finishVirtual() error {
	return r.finish(runtime.GOMAXPROCS(0), func(ended int) float64 { return float64(ended) / float64(len(r.jobs)) })
}

func (r *runner) finish(atOnce int, progress func(ended int) float64) error {
	records := make([]func(), len(r.jobs))
	var ended atomic.Int32
	outcome := make(chan error)
	go func() {
		group, ctx := errgroup.WithContext(r.ctx)
		group.SetLimit(atOnce)
		for i, measure := range r.jobs {
			group.Go(func() (err error) {
				if err = ctx.Err(); err == nil {
					records[i], err = measure(ctx)
				}
				ended.Add(1)
				return err
			})
		}
		outcome <- group.Wait()
	}()
	for {
		select {
		case <-time.After(100 * time.Millisecond):
			r.Progress(min(progress(int(ended.Load())), 0.99))
		case err := <-outcome:
			if err == nil {
				for _, record := range records {
					record()
				}
				r.Progress(1)
				r.jobs = nil
			}
			return err
		}
	}
}

// claims records whether a result supports the paper's claims.
type claims struct{ *report.Result }

func (c claims) state(text string, holds bool, found string) {
	c.Claims = append(c.Claims, report.Claim{Text: text, Holds: holds, Found: found})
}

// ordering records a claim that even a short run must confirm: see report.Claim.
func (c claims) ordering(text string, holds bool, found string) {
	c.Claims = append(c.Claims, report.Claim{Text: text, Holds: holds, Found: found, Ordering: true})
}
