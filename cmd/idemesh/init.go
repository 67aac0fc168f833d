package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
	"github.com/idemesh/idemesh/migrations"
)

type initOptions struct {
	database, table, label, region, role, output, webhook string
	agents, peerDatabases                                 []string
}

func newInit() *cobra.Command {
	var o initOptions
	cmd := &cobra.Command{
		Use:   "init --database URL",
		Short: "Write a configuration for an existing database",
		Long: `Finds the idempotency table, guesses its mapping from the catalog and a sample
of its rows, and writes a configuration in which each guess is marked. It
says where it is unsure, changes nothing in the database, writes no password, and overwrites no file.
With --label it adds the table to a file that exists.`,
		Example: "  idemesh init --database postgres://owner@db.us-east.example/app --region us-east\n" +
			"  idemesh init --database postgres://owner@db.us-east.example/app --table billing.inbox --label inbox",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	cmd.Flags().StringVar(&o.database, "database", "", "inspect the database at this `URL`")
	cmd.Flags().StringVar(&o.table, "table", "", "the table's `name`, if it is not found by itself")
	cmd.Flags().StringVar(&o.label, "label", "", "list the table with this `label` under tables, beside any that the file has")
	cmd.Flags().StringVar(&o.region, "region", "region-1", "the `name` of the database's region")
	cmd.Flags().StringVar(&o.role, "agent-role", "idemesh", "the `role` that agents will connect as")
	cmd.Flags().StringArrayVar(&o.agents, "agent", nil, "a region and its agent, as `NAME=URL`; once for each region")
	cmd.Flags().StringArrayVar(&o.peerDatabases, "peer-database", nil, "another region's database, as `NAME=URL`, so that the file serves there too")
	cmd.Flags().StringVar(&o.webhook, "webhook", "", "the `URL` that receives compensations")
	cmd.Flags().StringVarP(&o.output, "output", "o", "idemesh.yaml", "the `file` to create, or - for standard output")
	return cmd
}

func (o initOptions) run(cmd *cobra.Command) error {
	if o.database == "" {
		return errors.New("name the database to inspect, such as --database postgres://owner@db.example/app")
	}
	if err := config.CheckDatabaseURL(o.database); err != nil {
		return fmt.Errorf("--database %w", err)
	}
	if err := config.CheckRegionName(o.region); err != nil {
		return fmt.Errorf("--region: %w", err)
	}
	if err := config.CheckLabel(o.label); o.label != "" && err != nil {
		return fmt.Errorf("--label: %w", err)
	} else if o.label != "" && o.table == "" {
		return errors.New("--label needs --table")
	}
	address, err := initconfig.AgentURL(o.database, o.role)
	if err != nil {
		return err
	}
	mesh := initconfig.Alone(o.region, address)
	if err := mesh.Add(o.agents, o.peerDatabases, o.webhook, o.role); err != nil {
		return err
	}
	if mesh.Whole() && o.output == "-" {
		return errors.New("--agent makes secrets beside the file, so --output must name one")
	}
	pool, err := db.Connect(cmd.Context(), o.database)
	if err != nil {
		return err
	}
	defer pool.Close()
	found, err := o.guess(cmd.Context(), pool)
	if err != nil {
		return err
	}
	if found == nil {
		if err := o.write(cmd.OutOrStdout(), initconfig.File(mesh, nil)); err != nil {
			return err
		}
		_, err := fmt.Fprintln(cmd.ErrOrStderr(), "No idempotency table was found, so migrate would create one. If you have one, start again with --table NAME.")
		return err
	}
	table, err := keytable.Inspect(cmd.Context(), pool, found.Mapping)
	if err == nil {
		_, err = migrations.CheckTable(cmd.Context(), pool, table, pool.Config().ConnConfig.User)
	}
	if err != nil {
		return fmt.Errorf("nothing was written, as the table cannot be adopted yet: %w", err)
	}
	rows, err := sample.Take(cmd.Context(), pool, table)
	if err != nil {
		return err
	}
	found.As = o.label
	existing, unread := os.ReadFile(o.output)
	if o.label != "" && o.output != "-" && unread == nil && !mesh.Whole() {
		err = o.add(cmd.OutOrStdout(), string(existing), found)
	} else {
		err = o.write(cmd.OutOrStdout(), initconfig.File(mesh, found))
	}
	if err != nil {
		return err
	}
	for _, unsure := range found.Unsure {
		_, _ = fmt.Fprintf(escaping{cmd.ErrOrStderr()}, "Unsure of table.%s: %s\n", unsure.Setting, unsure.Why)
	}
	if err := rows.Check(cmd.Context()); err != nil {
		_, _ = fmt.Fprintf(escaping{cmd.ErrOrStderr()}, "Settle this in the file, or migrate will refuse it: %v\n", err)
	}
	return nil
}

func (o initOptions) guess(ctx context.Context, conn keytable.Querier) (_ *initconfig.Guess, err error) {
	if o.table == "" {
		if o.table, err = initconfig.FindTable(ctx, conn); err != nil || o.table == "" {
			return nil, err
		}
	}
	zone, err := initconfig.SessionZone(ctx, o.database)
	if err != nil {
		return nil, err
	}
	found, err := initconfig.Table(ctx, conn, o.table, zone)
	return &found, err
}

func (o initOptions) add(out io.Writer, existing string, found *initconfig.Guess) error {
	text, err := initconfig.Add(existing, found)
	if err != nil {
		return fmt.Errorf("%s is left as it is: %w", o.output, err)
	}
	if err := os.WriteFile(o.output, []byte(text), 0o644); err != nil {
		return err
	}
	_, err = fmt.Fprintf(escaping{out}, "Added tables.%s to %s. Check its guesses, and run in each region: idemesh migrate\n", o.label, o.output)
	return err
}

func (o initOptions) write(out io.Writer, text string) error {
	if o.output == "-" {
		_, err := io.WriteString(out, text)
		return err
	}
	file, err := os.OpenFile(o.output, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is left as it is; name another file with --output, or - to print", o.output)
	}
	if err != nil {
		return err
	}
	next := "%s. Check its guesses, add the other regions, and run: idemesh doctor"
	if _, err = file.WriteString(text); err == nil && len(o.agents) > 0 {
		next = "%s and, beside it, the folder " + initconfig.SecretsDir + ". Check its guesses, copy both to each region, and run there: idemesh migrate"
		err = initconfig.WriteSecrets(filepath.Dir(o.output))
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(o.output))
	}
	_, err = fmt.Fprintf(escaping{out}, "Wrote "+next+"\n", o.output)
	return err
}
