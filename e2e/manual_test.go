package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/manual"
)

func readManual(t *testing.T, name string) string {
	page, err := os.ReadFile("../docs/" + name)
	rig.Must(t, err)
	return string(page)
}

var (
	// A command's line has its name and a capitalised summary, under whatever heading.
	helpSubcommand = regexp.MustCompile(`(?m)^  ([a-z-]+) +[A-Z][a-z]`)
	helpFlag       = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)`)
)

// readHelp returns a command, those below it, and their flags in the form "qrouter exec --rate".
func readHelp(t *testing.T, command string) (commands, flags []string) {
	args := append([]string{rig.Binary}, strings.Fields(command)[1:]...)
	help := rig.Start(t, append(args, "--help")...).Succeed()
	help, _, _ = strings.Cut(help, "Global Flags:") // those are the flags of the command above it
	commands = []string{command}
	for _, match := range helpFlag.FindAllStringSubmatch(help, -1) {
		for _, flag := range match[1:] {
			if flag != "" && match[2] != "--help" {
				flags = append(flags, command+" "+flag)
			}
		}
	}
	for _, match := range helpSubcommand.FindAllStringSubmatch(help, -1) {
		moreCommands, moreFlags := readHelp(t, command+" "+match[1])
		commands = append(commands, moreCommands...)
		flags = append(flags, moreFlags...)
	}
	return commands, flags
}

func TestTheReferenceHasEveryCommandAndEveryFlagOnce(t *testing.T) {
	t.Parallel()
	page := readManual(t, "reference/commands.md")
	entries, err := manual.Entries(page, "Flag")
	rig.Must(t, err)
	var documented []string
	for _, entry := range entries {
		// A table's caption names the commands that have its flags.
		for _, command := range manual.CodeSpans(entry.Caption) {
			for _, flag := range entry.Names {
				documented = append(documented, command+" "+flag)
			}
		}
	}
	commands, flags := readHelp(t, "qrouter")
	for _, problem := range manual.Compare(documented, flags) {
		t.Error(problem)
	}
	for _, command := range commands {
		if !strings.Contains(page, command) {
			t.Errorf("%s is not in the reference", command)
		}
	}
}

// followTutorial types a page's shell blocks into bash as an ordinary user, and returns the output.
// The input is shared with the shell that `qrouter lab` opens, as a terminal would be. Both stop at a failing command.
func followTutorial(t *testing.T, name string) string {
	commands := strings.Join(manual.CodeBlocks(readManual(t, "tutorials/"+name), "sh"), "")
	dir, err := os.MkdirTemp("", "tutorial")
	rig.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	rig.Must(t, os.Chmod(dir, 0o777))
	rig.Must(t, os.WriteFile(dir+"/commands", []byte(commands), 0o644))
	environment := fmt.Sprintf("env -C %s no_proxy='*' SHELL=bash SHELLOPTS=errexit PATH=%s:$PATH", dir, filepath.Dir(rig.Binary))
	output := rig.NewSite(t, true).Start(fmt.Sprintf("%s bash <%s/commands 2>&1", environment, dir)).Succeed()
	t.Log(output)
	for _, promise := range regexp.MustCompile("# → (.*)").FindAllStringSubmatch(commands, -1) {
		rig.WantContains(t, output, promise[1])
	}
	return output
}

// figuresIn returns what the pattern's group matches in the output, which must be that many numbers.
func figuresIn(t *testing.T, output, pattern string, count int) (figures []float64) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(output, -1) {
		figure, err := strconv.ParseFloat(match[1], 64)
		rig.Must(t, err)
		figures = append(figures, figure)
	}
	if len(figures) != count {
		t.Fatalf("%q matches %d times, not %d", pattern, len(figures), count)
	}
	return figures
}

// The tutorials' tests can run beside others. They check lower bounds, and a queue's effect on
// the lowest RTT or on shares of a slow link, none of which a busy machine changes much.

func TestTheBufferbloatTutorialShowsItAndCuresIt(t *testing.T) {
	t.Parallel()
	output := followTutorial(t, "fix-bufferbloat.md")
	lowestRTTs := figuresIn(t, output, `mdev = ([\d.]+)/`, 3)
	idle, bloated, cured := lowestRTTs[0], lowestRTTs[1], lowestRTTs[2]
	if idle < 20 || bloated < 3*idle || cured > bloated/2 {
		t.Errorf("the RTT is %v ms when idle, %v ms under load, and %v ms with SQM", idle, bloated, cured)
	}
	figuresIn(t, output, `([\d.]+) Mbits/sec +receiver`, 2)
}

func TestTheBadNetworkTutorialSlowsAndCutsADownload(t *testing.T) {
	t.Parallel()
	rig.Need(t, "python3")
	output := followTutorial(t, "test-on-a-bad-network.md")
	handshake := figuresIn(t, output, `connected after ([\d.]+) s`, 1)[0]
	download := figuresIn(t, output, `took ([\d.]+) s`, 2)[1]
	if handshake < 0.2 || download < 2 {
		t.Errorf("the handshake took %v s, and the download %v s", handshake, download)
	}
}

func TestTheQueuesTutorialComparesSixRuns(t *testing.T) {
	t.Parallel()
	output := followTutorial(t, "compare-queues.md")
	figuresIn(t, output, `(?m)queue=\w+ delay=\d+ms +(\d+\.\d\d) +\d+\.\d\d$`, 6)
	rig.WantContains(t, strings.Join(strings.Fields(output), " "), "run bbr cubic", "edge class.*.min")
}
