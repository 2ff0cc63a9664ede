package cli

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

// manCommand is for deploy/install, which has only the binary to make the pages from.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man DIRECTORY",
		Short:  "Write the man pages",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			root := cmd.Root()
			root.DisableAutoGenTag = true
			root.Long += overview(root)
			prepareForMan(root)
			return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "qrouter " + version, Manual: "System Administration"}, args[0])
		},
	}
}

// overview has what the help shows in its list of commands, and where to read on.
func overview(root *cobra.Command) string {
	text := "\n\n# COMMANDS\n"
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			text += fmt.Sprintf("`%s`\n: %s\n\n", cmd.Name(), cmd.Short)
		}
	}
	return text + "# FILES\n`/etc/qrouter/config.toml`\n: The default config, unless the current directory has a config.toml. " +
		"There are examples in share/doc/qrouter, and docs/reference/configuration.md in the source or the release archive lists every key.\n"
}

func prepareForMan(cmd *cobra.Command) {
	// cobra makes the pages from Markdown, in which brackets and stars have a meaning.
	cmd.Long = strings.NewReplacer("[", `\[`, "]", `\]`, "*", `\*`).Replace(cmd.Long)
	// It shows a flag with its default, so one that has none gets the name of its value there.
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.DefValue == "" || flag.DefValue == "[]" {
			flag.DefValue, _ = pflag.UnquoteUsage(flag)
		}
	})
	for _, sub := range cmd.Commands() {
		prepareForMan(sub)
	}
}
