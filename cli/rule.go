package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
)

func ruleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rule",
		Short: "Add, list and remove rules of the running router",
		Example: "  qrouter rule add remote=203.0.113.9 action=drop\n" +
			"  qrouter rule add --for 10s port=443 direction=download loss=5%\n" +
			"  qrouter rule add --name no-udp proto=udp action=reject\n" +
			"  qrouter rule remove no-udp",
	}
	cmd.AddCommand(ruleAddCommand(), ruleListCommand(), ruleRemoveCommand())
	return cmd
}

func ruleAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add",
		Short: "Put a rule before all others, and print its name",
		Long: "Put a rule before all others, and print its name. What it does not set comes from the later rules\n" +
			"that match, unless it has an action.",
	}
	name := cmd.Flags().String("name", "", "its `NAME`, in place of a number")
	var stays time.Duration
	forFlag(cmd, &stays, "remove the rule after this `TIME`")
	return pairsCommand(cmd, func(ctx context.Context, client *control.Client, keys config.Keys, out io.Writer) error {
		outcome, err := client.AddRule(ctx, *name, keys, stays)
		if err != nil {
			return err
		}
		printWarnings(cmd, outcome.Warnings)
		return printLines(out, []string{outcome.Rule})
	})
}

func ruleListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the rules in the order in which they are tried, with their hits"}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, one line for each rule")
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		rules, err := client.Rules(ctx)
		for i := 0; i < len(rules) && err == nil; i++ {
			if *asJSON {
				err = json.NewEncoder(out).Encode(rules[i])
			} else {
				_, err = fmt.Fprintln(out, rules[i].Text())
			}
		}
		return err
	})
}

func ruleRemoveCommand() *cobra.Command {
	var removed string
	cmd := clientCommand(&cobra.Command{Use: "remove", Short: "Remove a rule that was added"}, func(ctx context.Context, client *control.Client, _ io.Writer) error {
		set, err := client.Settings(ctx)
		if err == nil && control.RulesOf(set)[removed] == nil {
			return fmt.Errorf("no added rule is named %q: see `qrouter rule list`; a rule of the config file is removed there", removed)
		}
		_, err = client.Set(ctx, config.Change{Unset: []string{"rule." + removed}})
		return err
	})
	runClient := cmd.RunE
	cmd.Use += " RULE"
	cmd.Args = cobra.RangeArgs(1, 2)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		removed = args[len(args)-1]
		return runClient(cmd, args[:len(args)-1])
	}
	return cmd
}
