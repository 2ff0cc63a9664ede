package config

import (
	"encoding/binary"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
	"qrouter/qdisc/queue"
	"qrouter/qdisc/sched"
)

// twoSides has six lines.
const twoSides = `[[lan]]
tun = "lan0"
address = "10.0.0.1/24"
[wan]
tun = "wan0"
address = "198.51.100.1/24"
`

func mustParse(t *testing.T, text string) *Spec {
	t.Helper()
	cfg, err := Parse("test.toml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// same leaves out how the two were written.
func same(a, b *Spec) bool {
	x, y := *a, *b
	x.inputs, y.inputs = inputs{}, inputs{}
	x.ruleOrigins, y.ruleOrigins = nil, nil
	for d := range x.Directions {
		for class := range x.Directions[d].Classes { // a printed config names every marker
			x.Directions[d].Classes[class].NamesMarkers = y.Directions[d].Classes[class].NamesMarkers
		}
	}
	return reflect.DeepEqual(x, y)
}

func example(t *testing.T) string {
	t.Helper()
	raw, err := os.ReadFile("../../config.toml.example")
	if err != nil {
		t.Fatal(err)
	}
	return string(raw)
}

func TestDefaultsAreTheFivePapers(t *testing.T) {
	up := mustParse(t, twoSides+"[upload]\nrate = '29mbit'").Router.Pipelines[packet.Upload]
	var got []string
	for _, class := range up.Classes {
		names := fmt.Sprintf("%T", class.Queue)
		for _, marker := range class.Markers {
			names += fmt.Sprintf(" %T", marker)
		}
		got = append(got, names)
	}
	const assured = "queue.RIO mark.UFTCM mark.AFM"
	if want := []string{"queue.FIFO", "queue.FQA", assured, assured, assured, "queue.MFRED"}; !reflect.DeepEqual(got, want) {
		t.Errorf("classes %q", got)
	}
	if weights := up.Scheduler.(sched.Fuzzy).Base; weights != (sched.Weights{10, 4, 4, 4, 4, 3}) {
		t.Errorf("weights %v", weights)
	}
	if contract := up.Classes[packet.AF1].Markers[1].(mark.AFM).Contract; contract != mark.Auto {
		t.Errorf("contract %v", contract)
	}
}

func TestNamingAQueueOrASchedulerKeepsThemPlain(t *testing.T) {
	type outcome struct {
		isolate        qdisc.Isolation
		class, user    qdisc.Rate
		tolerant, held bool
	}
	for settings, want := range map[string]outcome{
		"":                           {qdisc.ByHosts, mark.Auto, mark.Auto, true, true},
		"class.af1.isolate = 'none'": {qdisc.NoIsolation, mark.Auto, mark.Auto, true, true},
		"class.af1.contract = '10%'": {qdisc.ByHosts, 2900 * qdisc.Kbit, mark.Auto, true, true},
		"class.af1.queue = 'rio'\nclass.af4.queue = 'fqa'": {qdisc.NoIsolation, 4 * qdisc.Mbit, 2 * qdisc.Mbit, false, true},
		"class.af1 = {queue = 'rio', isolate = 'flows'}":   {qdisc.ByFlows, mark.Auto, mark.Auto, true, true},
		"[scheduler]":                  {qdisc.ByHosts, mark.Auto, mark.Auto, true, false},
		"scheduler.host_share = '60%'": {qdisc.ByHosts, mark.Auto, mark.Auto, true, true},
	} {
		up := mustParse(t, "upload.rate = '29mbit'\n"+settings+"\n"+twoSides).Router.Pipelines[packet.Upload]
		af1 := up.Classes[packet.AF1]
		got := outcome{af1.Isolate, af1.Markers[1].(mark.AFM).Contract, af1.Markers[0].(mark.UFTCM).Contract, up.Classes[packet.AF4].Queue.(queue.FQA).TolerantForced, up.HostShare > 0}
		if got != want {
			t.Errorf("%q: %+v", settings, got)
		}
	}
}

func TestThePrintedConfigReadsBackTheSame(t *testing.T) {
	texts := []string{example(t), twoSides + "[class.af1]\nmin = '20p'\ncontract = '7%'\n[[route]]\nto = '10.9.0.0/16'\nvia = '10.0.0.9'",
		twoSides + "address6 = 'fd00::1/64'\nnetns = 'x'\n[[forward]]\nproto = 'tcp,udp'\nport = '80-82'\nto = '10.0.0.2:90'\nfrom = '192.0.2.0/24'"}
	for _, class := range []string{"", "user_contract = '10%'", "contract = '30%'", "queue = 'rio'", "queue = 'rio'\ncontract = 'auto'", "min = '5p'\nreserve = '3p'", "markers = 'tb, redp'"} {
		texts = append(texts, twoSides+"[[rule]]\nclass = 'af2'\n[download]\nrate = '3mbit'\ncount_drops = true\n[download.class.af1]\n"+class)
	}
	for _, rate := range []string{"1kbit", "333kbit", "7.7mbit", "1000gbit"} {
		for name := range queues {
			for _, limit := range []string{"", "limit = '1p'", "limit = '50p'", "limit = '64kb'"} {
				texts = append(texts, fmt.Sprintf("%s[upload]\nrate = %q\n[class.be]\nqueue = %q\n%s", twoSides, rate, name, limit))
			}
		}
	}
	for _, text := range texts {
		first := mustParse(t, text)
		if second := mustParse(t, first.TOML()); !same(first, second) {
			t.Errorf("reads back differently:\n%s", text)
		}
	}
}

func TestThresholdsFollowTheOneThatIsGiven(t *testing.T) {
	for settings, want := range map[string]struct {
		ramp queue.Ramp
		unit queue.Unit
	}{
		"":                          {queue.Ramp{Min: 15_000, Max: 45_000, MaxP: 0.1}, queue.Bytes},
		"min = '15p'":               {queue.Ramp{Min: 15, Max: 45, MaxP: 0.1}, queue.Packets},
		"max = '3kb'\nmax_p = '2%'": {queue.Ramp{Min: 1024, Max: 3072, MaxP: 0.02}, queue.Bytes},
		"min = '5p'\nmax = '20 ms'": {queue.Ramp{Min: 5, Max: 20, MaxP: 0.1}, queue.Packets},
		"limit = '20 packets'":      {queue.Ramp{Min: 5, Max: 15, MaxP: 0.1}, queue.Packets},
	} {
		cfg := mustParse(t, twoSides+"[upload]\nrate = '12mbit'\n[upload.class.be]\nqueue = 'red'\n"+settings)
		if got := cfg.Router.Pipelines[packet.Upload].Classes[packet.BestEffort].Queue.(queue.RED); got.Ramp != want.ramp || got.Unit != want.unit {
			t.Errorf("%q: %+v", settings, got)
		}
	}
}

func TestADirectionOverridesOnlyWhatItNames(t *testing.T) {
	cfg := mustParse(t, twoSides+"[class.ef]\nlimit = '7p'\nweight = 20\n[download.class.ef]\nlimit = '9p'")
	for d, want := range []int{7, 9} {
		p := cfg.Router.Pipelines[d]
		if limit, weight := p.Classes[packet.EF].Queue.(queue.FIFO).Limit.Packets, p.Scheduler.(sched.Fuzzy).Base[packet.EF]; limit != want || weight != 20 {
			t.Errorf("%v: limit %d, weight %d", packet.Direction(d), limit, weight)
		}
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	clean := example(t)
	wide := func(text string, order binary.ByteOrder) string {
		b, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
		return string(b)
	}
	for name, text := range map[string]string{
		"BOM":            "\ufeff" + clean,
		"CRLF":           strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":             strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16 LE":      wide("\ufeff# 라우터\r\n"+clean, binary.LittleEndian),
		"UTF-16 BE":      wide("\ufeff"+clean, binary.BigEndian),
		"UTF-16, no BOM": wide(clean, binary.LittleEndian),
		"Windows-1252":   "# caf\xe9\n" + clean,
		"EUC-KR":         "# \xb6\xf3\xbf\xec\xc5\xcd\n" + clean,
	} {
		if !same(mustParse(t, text), mustParse(t, clean)) {
			t.Errorf("%s reads differently", name)
		}
	}
}

func TestSpellings(t *testing.T) {
	for _, rate := range []string{"20mbit", "20 Mbit/s", "0.02Gbit", "20000 kbit", "2e7bit", "20\u00a0MBit", "2.5mbyte", " 20Mbits "} {
		if got := mustParse(t, fmt.Sprintf("%s[upload]\nrate = %q", twoSides, rate)).Router.Pipelines[packet.Upload].Shaper.Rate; got != 20*qdisc.Mbit {
			t.Errorf("%q is %v", rate, got)
		}
	}
	for _, dscp := range []string{`"ef"`, `"EF"`, `46`, `"46"`, `0x2e`, `"0x2E"`} {
		if got := mustParse(t, twoSides+"[[rule]]\ndscp = "+dscp).Router.Rules[0].DSCP; got != 46 {
			t.Errorf("%s is %v", dscp, got)
		}
	}
	for _, ports := range []string{`[53, "80-90"]`, `"53, 80 - 90"`} {
		got := mustParse(t, twoSides+"[[rule]]\ndscp = 0\nport = "+ports).Router.Rules[0].Ports
		if !reflect.DeepEqual(got, []packet.Range{{First: 53, Last: 53}, {First: 80, Last: 90}}) {
			t.Errorf("%s is %v", ports, got)
		}
	}
}

func TestErrorsGiveLineKeyAndFix(t *testing.T) {
	for extra, want := range map[string]string{
		"[upload]\nraet = '1mbit'":                                                    `:8: upload.raet: unknown key: did you mean "rate"?`,
		"[uplaod]\nrate = '1mbit'":                                                    `:7: uplaod: unknown key: did you mean "upload"?`,
		"rate = '1mbit'":                                                              `:7: wan.rate: unknown key here, though there is link.rate; the keys here are address,`,
		"[upload]\nrate = 20":                                                         `:8: upload.rate: "20" has no unit: write "20kbit", "20mbit" or "20gbit"`,
		"[upload]\nrate = '20mbps'":                                                   `write "20mbit" for bits, or "20mbyte" (that is "160mbit") for bytes`,
		"[upload]\nrate = 20mbit":                                                     `put text in straight quotes: rate = "20mbit"`,
		"[upload]\nrate = '0mbit'":                                                    `leave the key out`,
		"[[upload]]\nrate = '1mbit'":                                                  `:7: upload: must be a single table: write [upload]`,
		"[rule]\ndscp = 'EF'":                                                         `:7: rule: there can be several: write [[rule]]`,
		"[[lan]]\ntun = 'b'\naddress = '10.0.0.129/25'":                               `:9: lan[2].address: subnet 10.0.0.128/25 overlaps 10.0.0.0/24 of lan[1]`,
		"[[lan]]\ntun = 'lan0'\naddress = '10.1.0.1/24'":                              `:8: lan[2].tun: "lan0" is the device of lan[1] too`,
		"[[lan]]\ntun = 'b'\naddress = '10.1.0.0/24'":                                 `such as "10.1.0.1/24"`,
		"[[lan]]\ntun = 'b'":                                                          `:7: lan[2].address: is missing`,
		"peer = '10.0.0.2'":                                                           `:7: wan.peer: 10.0.0.2 is not another host of 198.51.100.0/24: use one such as "198.51.100.2"`,
		"netns = 'caf\xe9'":                                                           `:7: wan.netns: has characters of an unknown encoding`,
		"[class.be]\nmin = '45p'\nmax = '15p'":                                        `:8: class.be.min: thresholds are out of order: min (45p) must be below max (15p)`,
		"[class.be]\nmax = '45p'\nlimit = '15p'":                                      `:9: class.be.limit: thresholds are out of order`,
		"[class.af1]\ncontract = '1%'\nbalanced = '90p'":                              `:9: class.af1.balanced: thresholds are out of order`,
		"[class.be]\nlimit = 100":                                                     `:8: class.be.limit: "100" is not a size with a unit`,
		"[class.ef]\nmin = '5p'":                                                      `:8: class.ef.min: has no effect`,
		"[class.be]\nqueue = 'blue'\nisolate = 'hosts'":                               `:9: class.be.isolate: has no effect`,
		"[class.be]\nisolate = 'none'\nreserve = '5ms'":                               `:9: class.be.reserve: has no effect`,
		"[class.be]\nisolate = 'host'":                                                `did you mean "hosts"?`,
		"[class.af1]\ncontract = 'atuo'":                                              `write "auto", a rate`,
		"[scheduler]\nhost_share = '50%'":                                             `:8: scheduler.host_share: 50% is too low`,
		"[download]\ncount_drops = true":                                              `:8: download.count_drops: has no effect without a rate`,
		"[download]\ningress = true":                                                  `did you mean "count_drops"?`,
		"[[rule]]\nclass = 'af11'":                                                    `did you mean "af1"?`,
		"[class.be]\nqueue = 'mfrd'":                                                  `did you mean "mfred"?`,
		"[class.be]\nmarkers = 'afm'":                                                 `only the AF classes have colours`,
		"[scheduler]\nlow = 0.7":                                                      `:8: scheduler.low: low (0.7) must be below high (0.6)`,
		"[[rule]]\ndscp = 184\n[[rule]]\ndscp = 46":                                   `:8: rule[1].dscp: "184" is above 63: if it is a whole TOS byte, write "EF"`,
		"[[rule]]\nport = [\n1,\n'9-5',\n]\ndscp = 0":                                 `:8: rule[1].port: "9-5" runs backwards`,
		"[[rule]]\ndport = 5\ndscp = 0":                                               `did you mean "remote_port"?`,
		"[[rule]]\nproto = 'icmp'\nport = 5\ndscp = 0":                                `would never match`,
		"address6 = 'fd00::1'":                                                        `write it like "fd00::1/64"`,
		"address6 = 'fd00::1/64'\nmtu = 1000":                                         `:8: wan.mtu: IPv6 needs at least 1280`,
		"[link]\ndelay = '100ms 20ms'":                                                `:8: link.delay: "100ms 20ms" is two times: write delay = "100ms" and jitter = "20ms", or for netem's meaning netem = "delay 100ms 20ms"`,
		"[link]\nrate = '1mbit'\ntrace = 'x'":                                         `:9: link.trace: cannot be used together with rate`,
		"[link]\nprofile = 'satelite'":                                                `:8: link.profile: "satelite" is unknown: did you mean "satellite"?`,
		"[link]\ndealy = '1ms'":                                                       `:8: link.dealy: unknown key: did you mean "delay"?`,
		"[nat]\nmapping = 'independent'":                                              `did you mean "endpoint-independent"?`,
		"[[forward]]\nproto = 'tcp'\nport = 80\nto = '10.9.0.2:80'":                   `:10: forward[1].to: 10.9.0.2 is no host on a LAN`,
		"[[forward]]\nproto = 'tcp'\nport = '80-82'\nto = '10.0.0.2:80-81'":           `does not take the 3 ports`,
		"[[forward]]\nproto = 'tcp'\nport = 80\nto = '[fd00::2]:80'":                  `open its port with [[allow]]`,
		"[[allow]]\nproto = 'tcp'\nport = 80\nto = '10.0.0.2'":                        `for IPv4 use [[forward]]`,
		strings.Repeat("[[forward]]\nproto = 'tcp'\nport = 80\nto = '10.0.0.2'\n", 2): `:13: forward[2].port: tcp 80 overlaps an earlier forward`,
		"[[route]]\nto = '10.9.0.1/16'\nvia = 'lan0'":                                 `write "10.9.0.0/16"`,
		"[[route]]\nto = '10.9.0.0/16'\nvia = '10.8.0.1'":                             `:9: route[1].via: "10.8.0.1" does not pick one side`,
	} {
		if _, err := Parse("test.toml", []byte(twoSides+extra)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", extra, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(twoSides + "[upload]\nrate = '1mbit'\n[class.af1]\nmin = '5p'\n[[rule]]\nport = [1, '2-3']\ndscp = 'ef'"))
	f.Add([]byte("wan = 1\nlan = [1]\nclass = [[]]\n[[route]]\nto = '1.0.0.0/8'\nvia = ''"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if cfg, err := Parse("fuzz", raw); (cfg == nil) == (err == nil) {
			t.Errorf("config %v with error %v", cfg, err)
		}
	})
}
