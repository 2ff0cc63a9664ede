package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// synonyms has what other tools call our keys and values, and which of ours each may stand for.
var synonyms = map[string][]string{
	"src": {"lan"}, "source": {"lan"}, "dst": {"remote"}, "destination": {"remote"},
	"sport": {"lan_port"}, "src_port": {"lan_port"}, "dport": {"remote_port"}, "dst_port": {"remote_port"},
	"bandwidth": {"rate"}, "speed": {"rate"}, "latency": {"delay"}, "packet_loss": {"loss"}, "protocol": {"proto"},
	"ingress": {"count_drops", "download"}, "egress": {"upload"}, "in": {"download"}, "out": {"upload"}, "up": {"upload"}, "down": {"download"},
	"upstream": {"upload"}, "downstream": {"download"}, "exempt": {"bypass"}, "exclude": {"bypass"},
	"linklayer": {"framing"}, "tcmpu": {"mpu"}, "qdisc": {"queue"}, "namespace": {"netns"}, "gateway": {"via"},
	"iface": {"interface"}, "dev": {"interface"}, "device": {"interface"},
	"adsl": {"atm", "dsl"}, "vdsl": {"ptm"}, "vdsl2": {"ptm"}, "ethernet": {"none"}, "noatm": {"none"},
	"ebpf": {"wire"}, "bpf": {"wire"}, "tc": {"wire"}, "4g": {"lte"}, "umts": {"3g"}, "docsis": {"cable"}, "accept": {"pass"}, "allow": {"pass"}, "deny": {"drop"}, "block": {"drop"},
}

// didYouMean returns a question to append to an error, or "". A wrong hint is worse than none.
func didYouMean(word string, known []string) string {
	meant := guess(strings.ToLower(word), known)
	if len(meant) != 1 {
		return ""
	}
	return fmt.Sprintf(": did you mean %q?", meant[0])
}

// guess returns the known words that are closest, by the first measure under which any is close.
func guess(word string, known []string) []string {
	const longestWord = 64 // the edit distance takes quadratic time
	for _, isClose := range []func(string) bool{
		func(k string) bool { return strings.EqualFold(k, strings.ReplaceAll(word, "-", "_")) },
		func(k string) bool { return slices.Contains(synonyms[word], k) },
		func(k string) bool {
			return len(word) >= 3 && len(k) == len(word)+1 && levenshtein.ComputeDistance(word, k) == 1
		}, // a letter left out
		func(k string) bool { return differsByASwap(word, k) },
		// In a word of three letters, one wrong letter makes another word: mpu is no typo of mtu.
		func(k string) bool {
			return len(word) <= longestWord && levenshtein.ComputeDistance(word, k) <= min(len(word)/4, 2) && !isOpposite(word, k)
		},
		func(k string) bool { return len(word) > 3 && strings.Contains(k, word) },
	} {
		matches := slices.DeleteFunc(slices.Clone(known), func(k string) bool { return !isClose(k) })
		if len(matches) > 0 {
			return matches
		}
	}
	return nil
}

// differsByASwap reports whether two words differ only in the order of two neighbouring letters.
func differsByASwap(a, b string) bool {
	for i := 0; len(a) == len(b) && i+1 < len(a); i++ {
		if a[i] != b[i] {
			return a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:]
		}
	}
	return false
}

// isOpposite reports whether two words are spelled alike only because "min" and "max" are.
func isOpposite(a, b string) bool {
	return strings.ReplaceAll(a, "min", "max") == strings.ReplaceAll(b, "min", "max")
}

// explainUnknown returns the error for a key that nobody has looked for.
func (d *document) explainUnknown(s *source, key string) string {
	if s.unused[key] {
		return "has no effect with the algorithms chosen here: remove it, or choose one that uses it"
	}
	here := slices.Sorted(maps.Keys(s.asked))
	known := slices.Concat(here, slices.Collect(maps.Keys(s.unused)))
	slices.Sort(known)
	hint := didYouMean(key, slices.Compact(known))
	if hint == "" {
		hint = ": the keys here are " + strings.Join(here, ", ")
	}
	homes := d.homesOf(s, key)
	if len(homes) == 0 {
		return "unknown key" + hint
	}
	return fmt.Sprintf("unknown key here, though there is %s%s", strings.Join(homes, " and "), strings.Replace(hint, ":", ";", 1))
}

// homesOf returns a key's dotted name in each kind of table that has it.
func (d *document) homesOf(s *source, key string) (homes []string) {
	for _, section := range d.sections {
		home := d.sources[location{s.depth, section.path.String()}]
		if home == nil || !home.asked[key] {
			continue
		}
		name := tableKind(section.path) + "." + key
		switch tableKind(section.path) {
		case "class":
			name = "class.CLASS." + key
		case "link":
			if key == "count_drops" || key == "trust_dscp" {
				name = "download." + key
			}
		}
		if !slices.Contains(homes, name) {
			homes = append(homes, name)
		}
	}
	return homes
}
