package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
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
			escapeMarkdown(root)
			return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "qrouter " + version, Manual: "System Administration"}, args[0])
		},
	}
}

// escapeMarkdown keeps brackets and stars in the help from being read as Markdown, by which cobra makes the pages.
func escapeMarkdown(cmd *cobra.Command) {
	cmd.Long = strings.NewReplacer("[", `\[`, "]", `\]`, "*", `\*`).Replace(cmd.Long)
	for _, sub := range cmd.Commands() {
		escapeMarkdown(sub)
	}
}
