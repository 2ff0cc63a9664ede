package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"qrouter/qdisc"
)

// The key netem takes the options of tc-netem(8). Most stand for keys of ours, and are read as a table
// just below the one that has the line, as a profile is. So a later `set link.delay=5ms` changes the
// line's delay, and leaves the rest.

// netemLine is a parsed line.
type netemLine struct {
	text string
	// keys has the options that have keys, and queue the others.
	keys    tree
	queue   qdisc.Netem
	hasRate bool
	// doubts are about values that tc takes, and that are rarely meant.
	doubts []string
}

func (l netemLine) String() string { return l.text }

const (
	defaultNetemLimit = 1000
	ethernetHeaderLen = 14
)

// applyNetem reads the table's line, and adds the keys that it stands for. It returns the zero value without one.
func applyNetem(t *table) netemLine {
	line, ok := optional(t, "netem", parseNetem)
	if !ok {
		return netemLine{}
	}
	for _, doubt := range line.doubts {
		t.warnf("netem", "%s", doubt)
	}
	at := t.depth("netem")
	home := t.sources[at]
	for _, key := range slices.Sorted(maps.Keys(line.keys)) {
		if home.values[key] != nil {
			t.warnf(key, "overrides what the netem line beside it says of that: remove one of the two")
		}
	}
	t.sources = slices.Insert(t.sources, at+1, t.doc.source(home, home.path.to("netem", 0), line.keys))
	return line
}

// isFromNetem reports whether a netem line decides the key's value.
func (t *table) isFromNetem(key string) bool {
	_, in, found := t.find(key)
	return found && in.isNetemLine()
}

func (s *source) isNetemLine() bool { return len(s.path) > 0 && s.path[len(s.path)-1].key == "netem" }

// netemOptions are in tc's order, which decides what an abbreviation stands for.
var netemOptions = []struct {
	name string
	read func(*netemLine, *tcWords)
}{
	{"limit", (*netemLine).readLimit},
	{"latency", (*netemLine).readDelay},
	{"delay", (*netemLine).readDelay},
	{"loss", (*netemLine).readLoss},
	{"drop", (*netemLine).readLoss},
	{"seed", func(l *netemLine, w *tcWords) { l.keys["seed"] = fmt.Sprint(take(w, "a number", ParseSeed)) }},
	{"ecn", func(l *netemLine, _ *tcWords) { l.keys["loss_ecn"] = "true" }},
	{"reorder", (*netemLine).readReorder},
	{"corrupt", func(l *netemLine, w *tcWords) { l.readChance(w, "corrupt", "corrupt_correlation") }},
	{"gap", func(l *netemLine, w *tcWords) { l.keys["reorder_gap"] = fmt.Sprint(max(w.count("a distance"), 1)) }},
	{"duplicate", func(l *netemLine, w *tcWords) { l.readChance(w, "duplicate", "duplicate_correlation") }},
	{"distribution", func(l *netemLine, w *tcWords) { l.keys["distribution"] = w.distribution().String() }},
	{"rate", (*netemLine).readRate},
	{"slot", func(l *netemLine, w *tcWords) { l.keys["slot"] = slotText{readSlot(w)}.String() }},
}

func parseNetem(text string) (netemLine, error) {
	w := newTCWords(text)
	w.skip("netem")
	if len(w.rest) == 0 {
		return netemLine{}, errors.New(`is empty: give the options that follow "netem" in a tc command, such as "delay 100ms 20ms loss 1%"`)
	}
	l := netemLine{text: strings.Join(w.rest, " "), keys: tree{}, queue: qdisc.Netem{Limit: defaultNetemLimit, HeaderLen: ethernetHeaderLen}}
	for len(w.rest) > 0 && w.err == nil {
		l.readOption(w)
	}
	l.doubts = w.doubts
	return l, cmp.Or(w.err, l.complete())
}

func (l *netemLine) readOption(w *tcWords) {
	word := w.next("an option")
	var names []string
	for _, option := range netemOptions {
		if strings.HasPrefix(option.name, word) {
			w.option = option.name
			option.read(l, w)
			return
		}
		names = append(names, option.name)
	}
	switch {
	case slices.Contains([]string{"tc", "sudo", "qdisc", "dev", "root"}, word):
		w.err = errors.New(`has more than netem's options: give only what follows "netem" in the tc command`)
	case isNumber(word) && w.option != "":
		w.errorf("%q is one value too many", word)
	case word == "jitter":
		w.err = errors.New(`netem has no option "jitter": write it after the delay, as in "delay 100ms 20ms"`)
	default:
		w.err = fmt.Errorf("%q is no option of netem%s", word, cmp.Or(didYouMean(word, names), ": they are "+strings.Join(names, ", ")))
	}
}

func (l *netemLine) readLimit(w *tcWords) {
	l.queue.Limit = w.size("a number of packets")
	if l.queue.Limit == 0 {
		w.errorf("0 would let nothing through: give at least 1")
	}
}

func (l *netemLine) readDelay(w *tcWords) {
	l.keys["delay"] = w.time("a time", microsecond).String()
	l.keys["jitter"] = "0s"
	if w.hasNumber() {
		l.keys["jitter"] = w.time("a jitter", microsecond).String()
	}
	l.keys["jitter_correlation"] = w.percentOr(0).String()
}

func (l *netemLine) readChance(w *tcWords, key, correlationKey string) {
	l.keys[key] = w.percent("a percentage").String()
	l.keys[correlationKey] = w.percentOr(0).String()
}

func (l *netemLine) readReorder(w *tcWords) {
	l.readChance(w, "reorder_early", "reorder_correlation")
	l.keys["reorder"] = "0%"
}

// readLoss replaces all loss models of the layers below.
func (l *netemLine) readLoss(w *tcWords) {
	if l.keys["loss"] != nil {
		w.errorf("is given twice: netem has one loss model at a time")
	}
	for _, key := range []string{"loss", "loss_correlation", "burst_start", "loss_state"} {
		l.keys[key] = "0%"
	}
	switch {
	case w.skip("state"):
		l.keys["loss_state"] = fourStateText{readFourState(w)}.String()
	case w.skip("gemodel"):
		start := w.percent("p")
		l.keys["burst_start"] = start.String()
		l.keys["burst_end"] = w.percentOr(1 - start).String()
		l.keys["burst_loss"] = w.percentOr(1).String()
		l.keys["loss"] = w.percentOr(0).String()
	default:
		w.skip("random")
		l.readChance(w, "loss", "loss_correlation")
	}
}

func (l *netemLine) readRate(w *tcWords) {
	const maxOverhead = 1 << 16
	l.hasRate = true
	l.queue.Rate = take(w, "a rate", parseTCRate)
	for _, field := range []*int{&l.queue.Overhead, &l.queue.CellSize, &l.queue.CellOverhead} {
		*field = 0
		if w.hasNumber() {
			*field = take(w, "a number of bytes", intIn(-maxOverhead, maxOverhead))
		}
	}
	if l.queue.CellSize < 0 || l.queue.CellSize > 0 && l.queue.CellSize+l.queue.CellOverhead <= 0 {
		w.errorf("a cell must have a size above 0, with and without its overhead")
	}
}

// complete makes tc's checks across options, and adds the keys for what the line implies.
func (l *netemLine) complete() error {
	isSet := func(key string) bool { return l.keys[key] != nil && l.keys[key] != "0s" && l.keys[key] != "0%" }
	switch {
	case isSet("reorder_early") && !isSet("delay"):
		return errors.New(`reorder sends some packets without their delay, so it needs one: write it like "delay 10ms reorder 25%"`)
	case isSet("reorder_gap") && l.keys["reorder_gap"] != "1" && !isSet("reorder_early"):
		return errors.New(`gap needs reorder: write it like "delay 10ms reorder 100% gap 5"`)
	case isSet("loss_ecn") && l.keys["loss"] == nil:
		return errors.New(`ecn marks the packets that would be lost, so it needs loss: write it like "loss 1% ecn"`)
	case isSet("distribution") && !isSet("jitter"):
		return errors.New(`distribution needs a jitter: write it like "delay 100ms 20ms distribution normal"`)
	}
	imply := func(by, key, value string) {
		if l.keys[by] != nil && l.keys[key] == nil {
			l.keys[key] = value
		}
	}
	imply("loss", "loss_ecn", "false")
	imply("reorder_early", "reorder_gap", "1")
	if isSet("jitter") {
		imply("jitter", "distribution", "uniform")
		imply("jitter", "keep_order", "false")
	}
	return nil
}

// fourStateText is the key loss_state, in the syntax of netem's "loss state".
type fourStateText struct{ model qdisc.FourState }

func (t fourStateText) String() string {
	m := t.model
	return fmt.Sprintf("%v %v %v %v %v", Percent(m.P13), Percent(m.P31), Percent(m.P32), Percent(m.P23), Percent(m.P14))
}

func parseFourState(text string) (fourStateText, error) {
	w := newTCWords(text)
	model := readFourState(w)
	return fourStateText{model}, w.finish()
}

func readFourState(w *tcWords) (m qdisc.FourState) {
	m.P13 = float64(w.percent("p13"))
	m.P31 = float64(w.percentOr(Percent(1 - m.P13)))
	m.P32 = float64(w.percentOr(0))
	m.P23 = float64(w.percentOr(1))
	m.P14 = float64(w.percentOr(0))
	return m
}

// slotText is the key slot, in the syntax of netem's option.
type slotText struct{ slot qdisc.Slot }

func (t slotText) String() string {
	s := t.slot
	text := fmt.Sprintf("distribution %v %v %v", s.Distribution, s.Interval, s.Jitter)
	if s.Distribution == qdisc.Uniform && s.Jitter <= s.Interval {
		text = fmt.Sprintf("%v %v", s.Interval-s.Jitter, s.Interval+s.Jitter)
	}
	if s.Packets > 0 {
		text += fmt.Sprint(" packets ", s.Packets)
	}
	if s.Bytes > 0 {
		text += fmt.Sprint(" bytes ", s.Bytes)
	}
	return text
}

func parseSlot(text string) (slotText, error) {
	w := newTCWords(text)
	slot := readSlot(w)
	return slotText{slot}, w.finish()
}

func readSlot(w *tcWords) (s qdisc.Slot) {
	if w.skip("distribution") {
		s.Distribution = w.distribution()
		s.Interval = w.time("a time", nanosecond)
		s.Jitter = w.time("a jitter", nanosecond)
	} else {
		shortest := w.time("a time", nanosecond)
		longest := shortest
		if w.hasNumber() {
			longest = w.time("a time", nanosecond)
		}
		if longest < shortest {
			w.errorf("%v is less than %v: give the shortest wait first", longest, shortest)
		}
		s.Jitter = (longest - shortest) / 2
		s.Interval = shortest + s.Jitter
	}
	for {
		switch {
		case w.skip("packets"):
			s.Packets = w.count("a number of packets")
		case w.skip("bytes"):
			s.Bytes = w.size("a number of bytes")
		case s.Interval+s.Jitter == 0 && s.Packets+s.Bytes > 0:
			w.errorf("packets and bytes have no effect without a time between slots")
			return s
		default:
			return s
		}
	}
}
