package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"qrouter/internal/config"
)

var repository = os.DirFS("../../..")

// readPages returns README.md and the pages of docs/, by path.
func readPages(t *testing.T) map[string]string {
	paths := []string{"README.md"}
	for _, pattern := range []string{"docs/*.md", "docs/*/*.md"} {
		matches, err := fs.Glob(repository, pattern)
		if err != nil || len(matches) == 0 {
			t.Fatalf("no page matches %s: %v", pattern, err)
		}
		paths = append(paths, matches...)
	}
	pages := map[string]string{}
	for _, name := range paths {
		text, err := fs.ReadFile(repository, name)
		if err != nil {
			t.Fatal(err)
		}
		pages[name] = string(text)
	}
	return pages
}

func TestTheReferenceHasEveryKeyOnce(t *testing.T) {
	entries, err := Entries(readPages(t)["docs/reference/configuration.md"], "Key")
	if err != nil {
		t.Fatal(err)
	}
	// KnownKeys leaves out the names of classes and nodes, and lists a direction's keys under "link".
	asKnown := strings.NewReplacer(".NAME.", ".", "download.", "link.")
	var documented []string
	for _, entry := range entries {
		for _, name := range entry.Names {
			documented = append(documented, asKnown.Replace(name))
		}
	}
	for _, problem := range Compare(documented, config.KnownKeys()) {
		t.Error(problem)
	}
}

var (
	link        = regexp.MustCompile(`\]\(([^)]*)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

// anchors returns those of a page's headings, as GitHub makes them.
func anchors(page string) (all []string) {
	for _, match := range heading.FindAllStringSubmatch(Prose(page), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func TestEveryLinkHasATargetAndEveryPageIsInTheIndex(t *testing.T) {
	const index = "docs/README.md"
	pages := readPages(t)
	indexed := map[string]bool{"README.md": true, index: true}
	for name, page := range pages {
		for _, match := range link.FindAllStringSubmatch(Prose(page), -1) {
			if strings.Contains(match[1], "://") {
				continue
			}
			file, anchor, hasAnchor := strings.Cut(match[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			if _, err := fs.Stat(repository, target); err != nil {
				t.Errorf("%s links to %s: %v", name, match[1], err)
			} else if hasAnchor && !slices.Contains(anchors(pages[target]), anchor) {
				t.Errorf("%s links to %s, but that page has no such heading", name, match[1])
			}
			if name == index {
				indexed[target] = true
			}
		}
	}
	for name := range pages {
		if !indexed[name] {
			t.Errorf("%s does not link to %s", index, name)
		}
	}
}

func TestCompareFindsMissingRepeatedAndUnknownNames(t *testing.T) {
	problems := Compare([]string{"fine", "twice", "twice", "unknown"}, []string{"fine", "missing", "twice"})
	var names []string
	for _, problem := range problems {
		names = append(names, strings.Fields(problem)[0])
	}
	if !slices.Equal(names, []string{"missing", "twice", "unknown"}) {
		t.Errorf("got %q", problems)
	}
}

func TestEntriesRefusesARowWithAnEmptyCell(t *testing.T) {
	page := "| Key | Type | Default | Example | Meaning |\n| --- | --- | --- | --- | --- |\n| `a` | time | | `1s` | A key. |\n"
	if entries, err := Entries(page, "Key"); err == nil {
		t.Errorf("got %v", entries)
	}
}
