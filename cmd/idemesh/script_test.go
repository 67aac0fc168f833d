package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"idemesh": main})
}

// TestScripts runs testdata/*.txtar. Besides testscript's own, the commands are:
//
//	database A     creates a database; sets $A_OWNER, $A_APP and $A_AGENT to its URLs
//	port NAME      sets $NAME to a free host:port, and $NAME_PORT to its port
//	receiver NAME  sets $NAME to a URL that writes what it is sent to the file NAME
//	sql URL QUERY  prints the query's rows
//	until TEXT ... runs a program until it succeeds and has printed the text
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("SECRET", strings.Repeat("s", 32))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"database": func(ts *testscript.TestScript, _ bool, args []string) {
				db := pgtest.New(t)
				for _, role := range []string{pgtest.Owner, pgtest.App, pgtest.Agent} {
					ts.Setenv(args[0]+"_"+strings.ToUpper(role), db.URL(role))
				}
			},
			"port":     scriptPort,
			"receiver": scriptReceiver,
			"sql":      scriptSQL,
			"until":    scriptUntil,
		},
	})
}

func scriptPort(ts *testscript.TestScript, _ bool, args []string) {
	reserved, err := loopback.ReservePort()
	ts.Check(err)
	ts.Defer(reserved.Release)
	ts.Setenv(args[0], reserved.Addr())
	ts.Setenv(args[0]+"_PORT", fmt.Sprint(reserved.Number))
}

func scriptReceiver(ts *testscript.TestScript, _ bool, args []string) {
	path := ts.MkAbs(args[0])
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err != nil || os.WriteFile(path, body, 0o600) != nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}))
	ts.Defer(server.Close)
	ts.Setenv(args[0], server.URL)
}

func scriptSQL(ts *testscript.TestScript, _ bool, args []string) {
	ctx := context.Background()
	conn, err := pgconn.Connect(ctx, args[0])
	ts.Check(err)
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, args[1]).ReadAll()
	ts.Check(err)
	for _, row := range results[len(results)-1].Rows {
		_, err := fmt.Fprintf(ts.Stdout(), "%s\n", bytes.Join(row, []byte("|")))
		ts.Check(err)
	}
}

func scriptUntil(ts *testscript.TestScript, _ bool, args []string) {
	ctx, cancel := context.WithTimeout(context.Background(), wait.Patience)
	defer cancel()
	ts.Check(wait.Until(ctx, func() error {
		if err := ts.Exec(args[1], args[2:]...); err != nil {
			return err
		}
		if !strings.Contains(ts.ReadFile("stdout"), args[0]) {
			return fmt.Errorf("the output lacks %q", args[0])
		}
		return nil
	}))
}
